"""Calling the command."""

import re
import subprocess
import sys

import pytest


def test_help_imports_nothing_heavy():
    for command in ("main", "tools"):
        code = f"from nipype_r2qsm.cli import {command}; {command}(['--help'])"
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-c", code], capture_output=True, text=True, check=True
        )
        assert "usage: r2qsm" in done.stdout and not re.search(r"\| +(nipype|numba|numpy)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize(
    "options, said",
    [
        (["--kappa", 1], "--recon l1"),
        (["--mask", "brian"], "brian"),
        (["--plugin", "Slurm"], "no such plugin"),
        (["--export-dicom"], "DICOM input"),
    ],
)
def test_wrong_calls(study, scan, options, said):
    scan.write(study.input)
    study.refuses(said, options=options)


@pytest.mark.parametrize(
    "flag", ["--skip-bids-validation", "--skip_bids_validation", "--skip_bids_validator", "-v", "-vv"]
)
def test_flags_of_other_bids_apps_are_accepted(study, scan, flag):
    scan.write(study.input)
    assert study.run("--dry-run", flag) == 0


def test_memory_can_be_given_in_mb(study, scan):
    scan.write(study.input)
    study.refuses("0.3 GB is allowed", options=["--mem-mb", 300])
    assert study.run("--dry-run", "--mem_mb", 2000) == 0


def test_verbose_prints_what_only_the_log_has(study, scan, monkeypatch):
    monkeypatch.setattr("nipype_r2qsm.qsm.lbv", lambda *_: 1 / 0)
    scan.write(study.input)
    assert study.run() == 1 and "Traceback" not in study.out
    assert study.run("-v") == 1 and "Traceback" in study.out

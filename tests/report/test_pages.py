"""The subject's and the group's pages and tables."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

from nipype_r2qsm.simulate import LABEL_NAMES

from builders.scans import Scan, assert_valid_bids, table


def test_study_with_a_broken_and_a_noisy_subject(study, head):
    study.input = study.folder / "mon étude"
    study.output = study.folder / "mon étude" / "derivatives" / "r2qsm"
    for n in range(1, 8):
        echoes = head.echoes(noise=0.05 if n == 4 else 0.01, seed=n)
        paths = Scan(abs(echoes), np.angle(echoes), head.affine).write(
            study.input, f"sub-{n:02d}_echo-{{echo}}_part-{{part}}_MEGRE.nii.gz"
        )
    paths[3].write_bytes(paths[3].read_bytes()[:5000])
    nib.save(nib.Nifti1Image(head.labels, head.affine), labels := study.folder / "atlas.nii.gz")
    assert study.run("--labels", labels) == 1
    assert paths[3].name in study.err and "6 of 7" in study.out and len(list(study.output.glob("sub-*.html"))) == 6
    assert not (study.output / ".work").exists()
    assert study.run("group") == 0
    rows = table(study.output / "group.tsv")
    assert [row["participant_id"] for row in rows if row["outlier"] == "1"] == ["sub-04"] and "snr" in rows[3][
        "outlier_in"
    ]
    assert float(rows[0]["snr"]) == pytest.approx(0.75 / (0.01 / 2**0.5), rel=0.1)
    assert float(rows[0]["label6_r2star_mean"]) == pytest.approx(head.r2star[head.labels == 6].mean(), rel=0.02)
    assert len(table(study.output / "group_regions.tsv")) == 6 * 8
    page = (study.output / "group.html").read_text("utf-8")
    assert 'href="sub-04.html#sub-04"' in page and paths[3].name in page
    assert_valid_bids(study.output)


def test_users_text_stays_text(study, scan, head):
    scan.metadata["SeriesDescription"] = "<img src=x onerror=alert(1)>\x00χ\x1b"
    scan.write(study.input)
    nib.save(nib.Nifti1Image(head.labels, head.affine), study.folder / "atlas.nii")
    (study.folder / "atlas.tsv").write_text("index\tname\n1\t<script>alert(1)</script>\n2\t=SUM(A1)\n")
    assert study.run("--labels", study.folder / "atlas.nii") == 0 == study.run("group")
    for name in ("sub-01.html", "group.html"):
        page = (study.output / name).read_text("utf-8")
        assert "&lt;script&gt;" in page and "<script>alert" not in page and "<img src=x" not in page
        assert page.count("<script") == page.count("</script") == 2  # our own, and its data
    assert "alert(1)&gt; χ " in (study.output / "sub-01.html").read_text("utf-8")
    for name in ("group_regions.tsv", "sub-01/anat/sub-01_regions.tsv"):
        assert [row["name"] for row in table(study.output / name)[:2]] == ["<script>alert(1)</script>", "'=SUM(A1)"]


def test_report_of_kspace_is_whole_and_tells_what_ran(study):
    assert study.tool("simulate", study.input, "--shape", 24, 48, 40, "--rate", 0.3, "--centre", 12) == 0
    study.maps("--labels", study.input / "derivatives/truth", "--inversion", "tkd", "--swi")
    page = (study.output / "sub-01.html").read_text("utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+|#)', page)) <= {"data", "#"}
    for text in (
        "Sampling pattern",
        "Coil maps",
        "Convergence",
        "R2* (1/s)",
        "Local field (Hz)",
        "SWI",
        "AMP-PE",
        "Shmueli K",
        *LABEL_NAMES.values(),
    ):
        assert text in page
    assert "MEDI" not in page and page.index("Verdict") < page.index("<figure") < page.index("<h2>Methods")
    assert len(study.sidecar("R2starmap")["Steps"][-2]["Parameters"]["Lambda"]) == 4
    assert_valid_bids(study.output)


def test_a_denoised_scan_leads_with_its_maps_and_shows_the_measured_snr(study):
    assert study.tool("simulate", study.input, "--shape", 16, 32, 24, "--rate", 0.5, "--centre", 10) == 0
    assert study.run("--uncertainty") == 0
    assert "--recon joint gives better maps" in study.out

    page = (study.output / "sub-01.html").read_text("utf-8")
    assert (
        page.index("Quality metric")
        < page.index("Susceptibility, χ")
        < page.index("<figcaption>R2*")
        < page.index("First echo")
    )
    summary = json.loads(next(study.output.rglob("*_summary.json")).read_text("utf-8"))
    assert 25 < summary["Quality"]["snr"] < 60  # tissue of 0.75 over noise of 0.02 / √2, at half the scan time
    assert "fit&#39;s median error" not in page
    assert "It does not include the reconstruction" in page

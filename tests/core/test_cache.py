"""Where compiled kernels are kept, when the usual folders cannot be written."""

import importlib.util
import os
import tempfile

import numba
import pytest
from numba.core import caching

from nipype_r2qsm._core import _cache, _compiled
from nipype_r2qsm._runner import _compile

SOURCE = "from nipype_r2qsm._core import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that loads one kernel as a new process would, calls it, and says whether it was compiled."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def compiles():
        _cache.private_folder.cache_clear()
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(importlib.sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        return not module.double.stats.cache_hits

    yield compiles
    _cache.private_folder.cache_clear()


def allow_writing_only_in(folder, monkeypatch):
    """Permissions would not stop root."""
    ensure = caching._CacheLocator.ensure_cache_path

    def refuse_others(locator):
        if not locator.get_cache_path().startswith(str(folder)):
            raise PermissionError
        ensure(locator)

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse_others)
    monkeypatch.setattr(_compiled, "is_read_only", lambda path: True)


def test_kernels_compile_once_into_a_private_folder(load, tmp_path, monkeypatch):
    allow_writing_only_in(tmp_path / "tmp", monkeypatch)
    assert [load(), load()] == [True, False]
    assert numba.config.CACHE_DIR == ""


def test_kernels_that_were_compiled_ahead_serve_from_a_read_only_folder(load, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "ahead"))
    assert load()
    allow_writing_only_in(tmp_path / "tmp", monkeypatch)
    assert not load()


def test_a_folder_that_others_can_write_is_not_used(load, tmp_path, monkeypatch):
    shared = tmp_path / "tmp" / f"r2qsm-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    allow_writing_only_in(tmp_path / "tmp", monkeypatch)
    assert [load(), load()] == [True, True]
    assert not list(shared.iterdir())


@pytest.mark.parametrize("name", _compile.PARTS)
def test_each_part_was_compiled_before_the_tests(name):
    assert _compiled.compiled_marker(name).exists()


def test_only_what_the_scans_need_is_compiled_and_only_once(tmp_path, monkeypatch, caplog):
    started = []
    monkeypatch.setattr(_compile, "compiled_marker", lambda name: tmp_path / name)
    monkeypatch.setattr(_compile.subprocess, "run", lambda command, **settings: started.append(command[-1]))
    monkeypatch.setattr(_compile.LOG, "handlers", [caplog.handler])
    caplog.set_level("INFO", _compile.LOG.name)

    _compile.compile_kernels(for_kspace=False, cores=2)
    assert sorted(started) == ["mask", "susceptibility"]
    assert "happens once" in caplog.text
    for _ in range(2):
        _compile.compile_kernels(for_kspace=True, cores=2)
    assert sorted(started) == sorted(_compile.PARTS)


def test_the_cache_s_key_follows_a_helper_in_another_file_and_nothing_else(tmp_path):
    def key_with(name, source):
        (tmp_path / name).write_text(source)
        return _compiled.sources_hash(tmp_path)

    key_with("doubling.py", SOURCE)
    first = key_with("helper.py", "@inlined\ndef gain():\n    return 2\n")
    assert key_with("page.py", "TITLE = 'Maps'\n") == first
    assert key_with("helper.py", "@inlined\ndef gain():\n    return 3\n") != first

"""The cache of compiled code, on a small package of its own."""

import os
import subprocess
import sys

import pytest

CALLEE = "from stopwise.compiling import inlined\n\n@inlined\ndef inner():\n    return {}\n"
CALLER = """
from stopwise.compiling import compiled
from stopwise_trial.callee import inner

@compiled()
def outer():
    return inner()
"""
PROGRAM = "from stopwise_trial.caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def call(tmp_path):
    """Gives the result, and whether it came from the cache."""
    (package := tmp_path / "stopwise_trial").mkdir()
    for name, text in {"__init__": "", "caller": CALLER, "callee": CALLEE.format(1)}.items():
        (package / f"{name}.py").write_text(text)

    def called(before="", **environment):
        own = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | environment
        command = [sys.executable, "-c", before + PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | own, text=True).strip()

    return called


@pytest.mark.slow
def test_a_change_to_a_callee_alone_is_noticed(call, tmp_path):
    assert [call(), call()] == ["1 0", "1 1"]
    (tmp_path / "stopwise_trial" / "callee.py").write_text(CALLEE.format(2))
    assert call() == "2 0"


@pytest.mark.slow
def test_python_can_call_what_was_cached_for_a_compiled_caller(call):
    assert call() == "1 0"
    assert call("from stopwise_trial.callee import inner; print(inner(), end=' '); ") == "1 1 1"


@pytest.mark.slow
def test_a_compiled_caller_compiles_no_entry_for_python(call):
    shown = "import atexit, stopwise_trial.callee as own; atexit.register(lambda: print(own.inner.signatures)); "
    assert call(shown).splitlines() == ["1 0", "[]"]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.slow
def test_emptied_files_are_made_again(call, tmp_path, pattern):
    call()
    for path in tmp_path.rglob(pattern):
        path.write_bytes(b"")
    assert [call(), call()] == ["1 0", "1 1"]


@pytest.mark.slow
def test_no_place_for_a_cache_is_no_failure(call, tmp_path):
    (blocked := tmp_path / "stopwise_trial" / "__pycache__").touch()
    assert call(NUMBA_CACHE_DIR=str(blocked), XDG_CACHE_HOME=str(blocked), HOME=str(blocked)) == "1 0"


@pytest.mark.slow
def test_a_numba_without_the_private_options_serves(call):
    assert call("import numba.core.cpu as cpu; cpu.CPUTargetOptions, kept = object, cpu.CPUTargetOptions; ") == "1 0"

import os
import subprocess
import sys

from tests.support import grca


def run(cache, *words):
    command, environment = [sys.executable, "-m", *map(str, words)], os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr


def test_a_dry_run_compiles_the_very_kernels_that_a_real_one_needs(unmix, tmp_path):
    run(tmp_path, "grca_cli.commands.compiling", "default", "fcls")
    assert len(list(tmp_path.rglob("*.nbc"))) >= 2
    assert "Compiling" not in run(tmp_path, "grca_cli", *unmix, "-o", tmp_path / "run", "--method", "fcls")


def test_compile_runs_every_method_and_says_when_nothing_is_kept(monkeypatch):
    monkeypatch.setattr("grca_cli.compiled.sharing.UNSAVED", unsaved := set())
    assert "every method" in grca("compile", "--threads", 1).stdout
    assert "'fcls'" in grca("compile", "--method", "fclz", code=2).stderr
    unsaved.add("a kernel")
    assert "NUMBA_CACHE_DIR" in grca("compile", "--method", "ncls", code=1).stderr

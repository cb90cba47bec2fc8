"""The Python API is a guest in its caller's process."""

import logging
import os
import pickle
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import grca_cli
from grca_cli.compiled.team import open_team
from grca_cli.errors import BelowRequirement, Stopped
from grca_cli.simulation.examples import simulated
from grca_cli.store.folder import RunFolder
from tests.support import manifest, rms


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info()}


def test_arrays_need_no_folder_and_stay_as_they_were(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/no/such/folder")
    scene = simulated(label=2)
    cube = np.moveaxis(scene.cube, 0, 2).astype(np.float32)
    cube[0, 0], cube[0, 1] = np.nan, 1e20
    before = cube.copy()
    found = grca_cli.unmix_array(cube, scene.endmembers, method="fcls", tile_size=8, quiet=True)["fraction"]
    assert np.array_equal(cube, before, equal_nan=True)
    assert np.isnan(found[0, 0]).all()
    assert rms(found.reshape(-1, 3).T[:, 2:] - scene.truth[:, 2:]) < 0.01


@pytest.mark.filterwarnings("ignore:scale_mismatch")
def test_doubtful_inputs_count_in_the_verdict_of_arrays():
    scene = simulated(label=2)
    with pytest.raises(BelowRequirement, match="different scales"):
        grca_cli.unmix_array(scene.cube.T * 50, scene.endmembers, method="ncls", scale=1, require="good", quiet=True)


def test_ctrl_c_passes_through_after_a_checkpoint_and_no_handler_is_installed(scene, tmp_path):
    def handlers():
        return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]

    def press():
        while not (tmp_path / "run.log").exists():
            time.sleep(0.01)
        during.append(handlers())
        os.kill(os.getpid(), signal.SIGINT)

    outer, during = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        threading.Thread(target=press, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            grca_cli.unmix(scene / "cube.tif", scene / "endmembers.csv", tmp_path, iterations=10**6)
        assert during == [handlers()]
    finally:
        signal.signal(signal.SIGINT, outer)
    assert manifest(tmp_path)["status"] == "stopped"
    assert (tmp_path / ".work/progress/tile-0.chain.npz").exists()


def test_runs_in_threads_keep_their_own_logs_and_leave_logging_alone(scene, tmp_path):
    def work(method):
        grca_cli.unmix(scene / "cube.tif", scene / "endmembers.csv", tmp_path / method, method=method, tile_size=8)

    package = logging.getLogger("grca_cli")
    before = package.level, list(package.handlers)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, ["ncls", "fcls"]))
    assert (package.level, package.handlers) == before
    assert all((tmp_path / method / "run.log").read_text().count("Starting") == 1 for method in ("ncls", "fcls"))


def in_a_child(check):
    if not (child := os.fork()):
        os._exit(0 if check() else 1)
    return os.waitpid(child, 0)[1] == 0


def test_blas_is_serial_until_the_last_of_overlapping_runs_ends():
    with threadpool_limits(2):
        callers, first, second = blas_threads(), open_team(1), open_team(1)
        with ThreadPoolExecutor(1) as other:
            other.submit(lambda: (first.__enter__(), second.__enter__(), first.__exit__(None, None, None))).result()
        assert blas_threads() == {1}
        assert in_a_child(lambda: blas_threads() == callers)
        second.__exit__(None, None, None)
        assert blas_threads() == callers


def test_a_child_forked_during_a_run_does_not_keep_its_lock(tmp_path):
    with RunFolder(tmp_path).locked():
        if not (child := os.fork()):
            time.sleep(30)
            os._exit(0)
    try:
        with RunFolder(tmp_path).locked():
            assert os.waitpid(child, os.WNOHANG) == (0, 0)
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def test_errors_cross_between_processes():
    assert pickle.loads(pickle.dumps(Stopped("stop", signal.SIGTERM))).exit_code == 143

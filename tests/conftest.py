import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from grca_cli.methods import adaptive
from tests.support import grca

# A first call compiles, so no deadline; derandomised, so a failure repeats.
settings.register_profile(
    "grca", deadline=None, derandomize=True, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("grca")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of real scenes and spectra, which is not part of the repository."""
    folder = Path(os.environ.get("GRCA_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set GRCA_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    """A small simulated scene, as files."""
    folder = tmp_path_factory.mktemp("scene")
    grca("simulate", "-o", folder, "--size", "40x50", "--granularity", "1.1", "--seed", "1")
    return folder


@pytest.fixture(scope="session")
def unmix(scene):
    """The start of a command that unmixes that scene."""
    return ["unmix", scene / "cube.tif", "-e", scene / "endmembers.csv"]


@pytest.fixture(scope="session")
def _finished(unmix, tmp_path_factory):
    run = tmp_path_factory.mktemp("finished") / "run"
    grca(*unmix, "-o", run)
    return run


@pytest.fixture
def run(_finished, tmp_path):
    """A finished run of that scene, moved to where a test may change it."""
    return shutil.copytree(_finished, tmp_path / "moved")


@pytest.fixture(autouse=True)
def _brief_training(request, monkeypatch):
    """Most tests run `adaptive` only for its plumbing."""
    if "full_training" not in request.keywords:
        monkeypatch.setattr(adaptive, "_SIMULATED", 4000)

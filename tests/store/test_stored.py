"""What a release stored opens in every later one. All under `stored` was written by the version in its name.

Never write one again: add one for a new version, and a migration for the old ones.
"""

import json
import shutil
from pathlib import Path

import pytest

from grca_cli import open_run
from tests.support import grca, rms

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=sorted(STORED.glob("version-*")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))


UNMIX = ["unmix", "cube.tif", "--config", "config.yaml", "-o"]


def test_a_complete_run_opens(stored):
    assert "complete already" in grca(*UNMIX, "complete").stdout
    assert "of 144 pixels" in grca("detect", "complete", "--eta", 1.7).stdout
    assert "RNMSE" in grca("evaluate", "complete", "--truth", "truth.tif").stdout
    assert grca("report", "complete").stderr == ""


def test_an_unfinished_run_resumes(stored):
    assert "1 of 4 tiles" in grca("info", "unfinished").stdout
    assert "damaged" not in grca(*UNMIX, "unfinished").stderr
    found, expected = open_run("unfinished"), open_run("complete")
    assert rms((found.read("abundance") - expected.read("abundance")) / expected.read("abundance_sd")) < 0.5
    assert "tile-0" not in Path("unfinished/run.log").read_text()


@pytest.mark.parametrize("method", ["grca+", "rca", "auto", "bundles", "ncls"])
@pytest.mark.parametrize("release", sorted(STORED.glob("release-*.zip")), ids=lambda path: path.stem)
def test_a_releases_runs_open_report_and_resume_with_the_settings_they_began_with(
    release, method, tmp_path, monkeypatch
):
    shutil.unpack_archive(release, tmp_path)
    monkeypatch.chdir(tmp_path)
    command, complete = json.loads(Path("commands.json").read_text())[method].split(), f"{method}/complete"
    assert "complete already" in grca(*command, "-o", complete).stdout
    assert "a complete run" in grca("info", complete).stdout
    assert json.loads(grca("evaluate", complete, "--truth", "truth.tif", "--json").stdout)["fraction_rmse"] < 0.15
    if "detection" in open_run(complete).layers:
        before = open_run(complete).read("detection")
        grca("detect", complete)
        assert (open_run(complete).read("detection") == before).all()
    assert grca("report", complete).stderr == ""

    saved = [path.name.partition(".")[0] for path in Path(method).glob("unfinished/.work/progress/*.done.npz")]
    assert "damaged" not in grca(*command, "-o", f"{method}/unfinished").stderr
    found, expected = open_run(f"{method}/unfinished"), open_run(complete)
    assert found.settings["noise_model"] == expected.settings["noise_model"]
    assert rms(found.read("fraction") - expected.read("fraction")) < 0.01
    assert not any(f"Saved {unit}" in (found.path / "run.log").read_text() for unit in saved)

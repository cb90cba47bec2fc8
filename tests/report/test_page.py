import html
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from grca_cli import open_run
from grca_cli.model import Role
from grca_cli.report import sections
from grca_cli.simulation.examples import simulated
from tests.support import grca, save_scene

NAME = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("report"), simulated()
    command = save_scene(folder / "scene", scene.cube, scene.endmembers, [NAME, r"$\bad{$", "_c"])
    grca("detect", *command[1:], "-o", folder / "run", "--iterations", 30, "--bad-bands", "5-9")
    grca("evaluate", folder / "run", "--classes", folder / "run/detection.tif")
    shutil.rmtree(folder / "scene")
    grca("report", (folder / "run").rename(folder / "moved"))
    return folder / "moved/report.html"


def test_the_page_is_whole_escaped_and_self_contained(report):
    text = report.read_text()
    assert "<script" not in text
    assert html.escape(NAME) in text
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', text))
    titles = [
        "The scene",
        "Fractions",
        "Uncertainty",
        "Nonlinearity",
        "Library",
        "Fit",
        "Convergence",
        "Scores",
        "Settings",
    ]
    assert re.findall("<h2>(.*)</h2>", text) == titles
    assert text.index("not_converged") < text.index("<h2>")


def test_it_opens_in_a_browser(report, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("no Chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}", "--enable-logging=stderr"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", report.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    assert f"<figcaption>{html.escape(NAME)}: mean" in shown.stdout
    assert "Content Security Policy" not in shown.stderr  # which it would log on any request


def test_the_command_on_the_page_repeats_the_run(scene, unmix, tmp_path):
    options = [
        "--method",
        "ppnmm",
        "--keep-wavelengths",
        "400-900,1000-2000",
        "--material",
        "paint",
        "--material",
        "grass",
        "--window",
        "1,2,30,40",
    ]
    grca(*unmix, *options, "-o", tmp_path / "my run")
    grca("report", tmp_path / "my run", "--cube", scene / "cube.tif")
    command = html.unescape(re.search("<pre>(.*)</pre>", (tmp_path / "my run/report.html").read_text())[1])
    assert "complete already" in grca(*shlex.split(command)[1:]).stdout


def test_large_maps_are_read_decimated(run, monkeypatch):
    monkeypatch.setattr(sections, "LARGEST_SIDE", 17)
    monkeypatch.setattr(sections, "_BLOCK", 16)
    assert_array_equal(
        sections.decimated(open_run(run), Role.FRACTION, [2, 0]),
        open_run(run).read("fraction")[np.array([2, 0]), ::3, ::3],
    )

"""The paper's tables, on scenes simulated from the built-in spectra."""

import numpy as np
import pytest

from grca_cli.report import paper
from grca_cli.simulation.examples import simulated
from tests.support import errors_by_class, fit


@pytest.fixture(scope="module")
def scenes():
    return [simulated((100, 100), seed) for seed in range(3)]


def fits_and_errors(scenes, method):
    fits = [fit(scene.cube, scene.endmembers, method).maps for scene in scenes]
    return fits, np.mean(
        [errors_by_class(maps["abundance"], scene) for maps, scene in zip(fits, scenes, strict=True)], axis=0
    )


@pytest.mark.parametrize(
    ("method", "classes"),
    [
        ("ncls", [1, 2]),
        ("fcls", [2]),
        ("nm", [2, 5]),
        ("ppnmm", [2, 4]),
        ("rca", range(1, 7)),
        ("grca", range(1, 7)),
        ("grca+", range(1, 7)),
    ],
)
def test_the_papers_errors_are_reached(scenes, method, classes):
    covered = np.array(classes) - 1
    fits, errors = fits_and_errors(scenes, method)
    assert (errors <= 1.15 * np.array(paper.RNMSE[method]))[covered].all()
    if method == "grca+":
        rates = np.mean(
            [
                (maps["probability"][:, scene.classes > 2] > 0.5).mean(axis=1)
                for maps, scene in zip(fits, scenes, strict=True)
            ],
            axis=0,
        )
        assert 100 * rates == pytest.approx(list(paper.DETECTION["detection_rate"].values()), rel=0.12)


def test_gbm_converges_on_its_own_class(scenes):
    assert fits_and_errors(scenes, "gbm")[1][2] < 1.2


def test_auto_is_about_as_good_as_the_best_method_for_each_class(scenes):
    fits, errors = fits_and_errors(scenes, "auto")
    assert (errors <= 1.15 * np.min(list(paper.RNMSE.values()), axis=0)).all()
    classes, truth = (np.hstack([getattr(scene, name) for scene in scenes]) for name in ("classes", "truth"))
    mean, deviation, probability = (
        np.hstack([maps[name] for maps in fits]) for name in ("abundance", "abundance_sd", "nonlinear_probability")
    )
    for label in range(1, 7):
        assert 0.86 < (abs(mean - truth) < 1.645 * deviation)[:, classes == label].mean() < 0.94
    assert (probability[classes > 2] > 0.5).mean() > 0.99
    assert (probability[classes <= 2] > 0.5).mean() < 0.01

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from grca_cli.errors import InputError
from grca_cli.maths.subsets import best_subsets, count_models
from grca_cli.simulation.examples import held_out_mixtures, varied_library
from tests.support import fit


def test_the_search_matches_plain_least_squares():
    library, pixels, _ = held_out_mixtures(varied_library(each=4, variation=1.0), 30, shade=0.3)
    spectra, labels, needed = library.members, library.labels, (pixels**2).sum(axis=0) - 80 * 0.025**2
    found = best_subsets(spectra.T @ spectra, labels, spectra.T @ pixels, needed, 3)
    for size, subsets in enumerate(found, 1):
        models = [model for model in combinations(range(len(labels)), size) if len(set(labels[list(model)])) == size]
        assert len(models) == count_models(labels, 3)[size - 1]
        costs = []
        for model in models:
            amounts, squares = np.linalg.lstsq(spectra[:, model], pixels)[:2]
            proper = (abs(amounts.sum(axis=0) - 0.6) <= 0.4) & (squares <= 80 * 0.025**2)
            costs.append(np.where(amounts.min(axis=0) >= 0, squares + 1e3 * ~proper, np.inf))
        expected = np.where(np.isfinite(np.min(costs, axis=0))[:, None], np.array(models)[np.argmin(costs, axis=0)], -1)
        assert (subsets == expected).all()


def test_it_names_the_spectra_and_the_shade_and_adds_no_class_that_gains_little():
    library = varied_library(each=5, variation=1.0)
    members = library.members
    pixels = np.c_[
        0.4 * members[:, 2] + 0.3 * members[:, 11], 0.9 * members[:, 7] + 0.004 * members[:, 0], 0 * members[:, 0]
    ]
    maps = fit(pixels[:, None], library, "mesma").maps
    assert maps["spectrum"].T.tolist() == [[3, 0, 12, 0], [0, 8, 0, 0], [0, 0, 0, 0]]
    assert_allclose(maps["fraction"].T, [[4 / 7, 0, 3 / 7, 0], [0, 1, 0, 0], [0, 0, 0, 0]], atol=1e-5)
    assert_allclose(maps["shade"], [0.3, 0.1, 1], atol=0.01)


def test_too_many_models_are_refused_at_once():
    with pytest.raises(InputError, match="--most-classes"):
        fit(np.ones((80, 1, 1)), varied_library(each=300), "mesma")

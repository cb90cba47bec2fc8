"""Evidence and moments against brute-force integration in two and three dimensions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from grca_cli.compiled.team import Team
from grca_cli.maths.evidence import infer
from grca_cli.maths.mixing import spectra_of
from grca_cli.maths.noise import Noise
from grca_cli.methods.auto import candidates
from tests.support import stand_ins

DEVIATION = 0.01
M = stand_ins(9)


def integrate(log_density, low, high, points):
    """(log integral, grid, weights), on a grid that closes in on wherever the mass is."""
    for _ in range(6):
        step = (high - low) / points
        axes = [start + size * (np.arange(points) + 0.5) for start, size in zip(low, step, strict=True)]
        grid = np.stack(np.meshgrid(*axes), axis=0).reshape(len(low), -1)
        values = log_density(grid)
        mass = grid[:, values > values.max() - 14]
        low, high = np.maximum(low, mass.min(axis=1) - 1.5 * step), np.minimum(high, mass.max(axis=1) + 1.5 * step)
    return logsumexp(values) + np.log(step).sum(), grid, np.exp(values - logsumexp(values))


def brute_force(model, prior, pixel):
    """Over a box: shares on a simplex of three are u and (1 - u) v, so that every wall is a face of the box."""
    free, shares = len(prior.centre), max(prior.summed - 1, 0)
    low = np.r_[np.zeros(shares), -prior.offsets[prior.summed :: 2]] if prior.summed else np.zeros(free)
    high = np.r_[np.ones(shares), prior.offsets[prior.summed + 1 :: 2]] if prior.summed else np.full(free, 6.0)

    def free_parameters(box):
        return np.vstack([box[:1], (1 - box[0]) * box[1], box[2:]]) if shares == 2 else box

    def parameters(box):
        point = free_parameters(box)
        return np.insert(point, shares, 1 - point[:shares].sum(axis=0), axis=0) if prior.summed else point

    def log_prior(box):
        penalty = prior.precision @ (free_parameters(box) - prior.centre[:, None]) ** 2
        return -penalty / 2 + (np.log(1 - box[0]) if shares == 2 else 0)

    def log_posterior(box):
        return (
            log_prior(box) - ((pixel[:, None] - spectra_of(model, parameters(box))) ** 2).sum(axis=0) / DEVIATION**2 / 2
        )

    points = 200 if free < 3 else 48
    total, grid, weights = integrate(log_posterior, low, high, points)
    abundances = parameters(grid)[: model.materials]
    mean, fractions = abundances @ weights, abundances / abundances.sum(axis=0)
    spreads = (np.sqrt((values - (values @ weights)[:, None]) ** 2 @ weights) for values in (abundances, fractions))
    return total - integrate(log_prior, low, high, points)[0], mean, *spreads


CASES = [
    ("ncls", [0.4, 0.7]),
    ("ncls", [0.01, 0.7]),
    ("ncls", [-0.5, 0.9]),
    ("ncls", [-3.0, -2.0]),
    ("ncls", [0.3, 0.0, 0.5]),
    ("ncls", [-0.4, 0.8, -0.2]),
    ("fcls", [0.2, 0.3, 0.5]),
    ("fcls", [0.0, 0.0, 1.0]),
    ("fcls", [1.5, 1.0, 0.5]),
    ("fcls", [-1.0, 0.9, 1.1]),
    ("fan", [0.3, 0.3, 0.4]),
    ("fan", [-0.2, 0.7, 0.5]),
    ("ppnmm", [0.4, 0.6, 0.2]),
    ("ppnmm", [0.3, 0.0, 0.7, 0.3]),
    ("mlm", [0.5, 0.5, 0.3]),
    ("mlm", [0.3, 0.2, 0.5, -0.3]),
    ("hapke", [0.3, 0.7, 1.0]),
    ("hapke", [0.3, 0.3, 0.4, 0.9]),
]


@pytest.mark.parametrize(("name", "truth"), CASES)
def test_against_brute_force(name, truth):
    materials = len(truth) - (name in ("ppnmm", "mlm", "hapke"))
    model, prior = candidates(M[:, :materials], 30, 0)[name]
    pixel = spectra_of(model, np.array(truth)[:, None])[:, 0] + np.random.default_rng(0).normal(0, DEVIATION, len(M))
    found = infer(model, prior, pixel[:, None], Noise(np.full(len(M), DEVIATION**2)).filter, Team())
    evidence, mean, deviation, fraction_deviation = brute_force(model, prior, pixel)
    assert found.evidence[0] == pytest.approx(evidence, abs=0.25)
    assert (abs(found.parameters[0, :materials] - mean) < 0.15 * deviation).all()
    assert_allclose(np.sqrt(found.variance[0]), deviation, rtol=0.1)
    if mean.sum() > 0.1:
        assert_allclose(np.sqrt(found.fraction_variance[0]), fraction_deviation, rtol=0.1)

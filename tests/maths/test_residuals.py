import numpy as np
from numpy.testing import assert_allclose

from grca_cli.maths.residuals import angles_to_others, hidden_variances, smooth_energy
from grca_cli.simulation.examples import random_library


def test_smooth_energy_finds_a_drift_and_not_the_noise():
    noise, drift = np.random.default_rng(0).normal(0, 0.01, (200, 2000)), 0.03 * np.sin(np.linspace(0, 9, 200))[:, None]
    assert (smooth_energy(noise) > 0).mean() < 0.005
    assert_allclose(smooth_energy(noise + drift).mean(), (drift**2).sum(), rtol=0.1)


def test_hidden_variances_match_a_simulation():
    generator, endmembers, abundances = np.random.default_rng(0), random_library(3, 50), np.array([[0.2], [0.5], [0.6]])
    moved = abundances + np.linalg.pinv(endmembers) @ generator.normal(0, 0.01, (50, 40_000))
    own, of_fractions = hidden_variances(endmembers, abundances, np.array([1e-4]))
    assert_allclose(own[:, 0], moved.var(axis=1), rtol=0.05)
    assert_allclose(of_fractions[:, 0], (moved / moved.sum(axis=0)).var(axis=1), rtol=0.05)


def test_angles_to_the_span_of_the_others():
    assert_allclose(angles_to_others(np.array([[2.0, 3**0.5, 0], [0, 1, 0], [0, 0, 5]])), [30, 30, 90], atol=1e-3)

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose

from grca_cli.compiled.team import Team
from grca_cli.maths import mixing
from grca_cli.maths.linear import project, residual_rms
from grca_cli.maths.noise import Noise, estimate_noise
from grca_cli.simulation.examples import random_library, simulated
from tests.support import stand_ins

M = random_library(3, 30)
PAIRS = [(0, 1), (0, 2), (1, 2)]
PRODUCTS = np.column_stack([M[:, i] * M[:, j] for i, j in PAIRS])
LIGHT, VIEW = np.cos(np.radians([40, 10]))


def hapke_reflectance(albedo):
    return albedo / ((1 + 2 * LIGHT * np.sqrt(1 - albedo)) * (1 + 2 * VIEW * np.sqrt(1 - albedo)))


def both(a):
    return np.array([a[i] * a[j] for i, j in PAIRS])


MODELS = {
    "linear": (mixing.linear(M), lambda a, _: M @ a),
    "nascimento": (mixing.nascimento(M), lambda a, c: M @ a + PRODUCTS @ c),
    "rca": (mixing.residual_components(M), lambda a, g: M @ a + 2**0.5 * PRODUCTS @ g[:3] + M**2 @ g[3:]),
    "fan": (mixing.fan(M), lambda a, _: M @ a + PRODUCTS @ both(a)),
    "gbm": (mixing.generalised_bilinear(M), lambda a, g: M @ a + PRODUCTS @ (g * both(a))),
    "ppnmm": (mixing.post_nonlinear(M), lambda a, b: M @ a + b * (M @ a) ** 2),
    "mlm": (mixing.multilinear(M), lambda a, p: (1 - p) * (M @ a) / (1 - p * (M @ a))),
    "hapke": (mixing.hapke(M, 40, 10), lambda a, gain: gain * hapke_reflectance(mixing.albedo(M, (LIGHT, VIEW)) @ a)),
}
mix = mixing.mix


@njit
def _mix(model, parameters, rows):
    mix(model, parameters, rows)


@pytest.mark.parametrize("name", MODELS)
def test_spectra_and_derivatives_match_the_formula(name):
    model, formula = MODELS[name]
    point, rows = np.r_[0.2, 0.5, 0.3, np.linspace(0.4, 0.7, model.size - 3)], mixing.new_rows(model)
    _mix(model, point, rows)
    assert_allclose(rows[0], formula(point[:3], point[3:]), rtol=1e-12)
    for dtype, tolerance in ((np.float64, 1e-12), (np.float32, 1e-5)):
        spectrum = mixing.spectra_of(model, point[:, None].astype(dtype))[:, 0]
        assert spectrum.dtype == dtype
        assert_allclose(spectrum, rows[0], rtol=tolerance)
    for row, step in zip(rows[1:], 1e-6 * np.eye(model.size), strict=True):
        above, below = (formula(moved[:3], moved[3:]) for moved in (point + step, point - step))
        assert_allclose(row, (above - below) / 2e-6, atol=1e-7)


def test_albedo_inverts_hapkes_reflectance():
    assert_allclose(hapke_reflectance(mixing.albedo(M, (LIGHT, VIEW))), M)


def test_terms_are_named_in_the_order_of_the_design():
    assert mixing.term_names("abc") == ["a*b", "a*c", "b*c", "a*a", "b*b", "c*c"]


@pytest.mark.parametrize("bands", [1, 4, 7, 30])
def test_projection_and_residual_match_numpy(bands):
    generator = np.random.default_rng(bands)
    spectra, weights = generator.random((bands, 1100), np.float32), generator.random((3, 1100))
    product, energy = project(M[:bands].T, spectra, Team())
    assert_allclose(product, M[:bands].T @ spectra)
    assert_allclose(energy, (spectra.astype(float) ** 2).sum(axis=0))
    expected = np.sqrt(((spectra - M[:bands] @ weights) ** 2).mean(axis=0))
    assert_allclose(residual_rms(M[:bands], weights, spectra, Team()), expected, atol=1e-7)


def covariance(noise):
    apart = abs(np.subtract.outer(*[np.arange(len(noise.variances))] * 2))
    return np.diag(noise.variances) + noise.smooth * np.outer(noise.shape, noise.shape) * np.exp(-apart / noise.length)


@pytest.mark.parametrize("smooth", [0.0, 3.0])
def test_one_pass_whitening_is_choleskys(smooth):
    noise = Noise(np.linspace(0.5, 2, 30), smooth, 6.0, M[:, 0])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance(noise)))
    assert_allclose(noise.whiten(M), whitener @ M, atol=1e-12)
    assert_allclose(noise.projector(M), M.T @ whitener, atol=1e-12)


def test_white_noise_is_learnt_band_by_band_with_no_smooth_error():
    variances = np.linspace(2e-4, 4e-4, 207)
    spectra = simulated((60, 60), variance=0).cube.reshape(207, -1)
    spectra += np.random.default_rng(1).normal(size=spectra.shape) * np.sqrt(variances)[:, None]
    noise = estimate_noise(spectra, mixing.rca_design(stand_ins()), correlated=True)
    assert_allclose(noise.variances, variances, rtol=0.12)
    assert noise.smooth < 0.03 * variances.mean()

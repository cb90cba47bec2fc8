import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls

from grca_cli.maths import mixing
from grca_cli.maths.mixing import spectra_of
from grca_cli.simulation.examples import random_library, simulated
from tests.support import fit, rms

MODELS = {
    "fcls": (mixing.linear, None),
    "nm": (mixing.nascimento, None),
    "gbm": (mixing.generalised_bilinear, (0, 1)),
    "ppnmm": (mixing.post_nonlinear, (-3, 3)),
    "mlm": (mixing.multilinear, (-5, 0.999)),
    "hapke": (lambda endmembers: mixing.hapke(endmembers, 30, 0), (1, 1)),
}
closeness = st.sampled_from([None, 1e-1, 1e-3, 0.0])


def library(materials, bands, seed, apart):
    """With `apart`, the last spectrum lies that near a mixture of the first two."""
    spectra = random_library(materials, bands, seed)
    if apart is not None and materials > 2:
        spectra[:, -1] = spectra[:, :2].mean(axis=1) + apart * (spectra[:, -1] - 0.4)
    return spectra


def pixels_of(spectra, seed, count):
    generator = np.random.default_rng(seed)
    mixed = spectra @ (
        generator.dirichlet(np.full(spectra.shape[1], 0.5), count).T * generator.uniform(0.8, 1.2, count)
    )
    noisy = mixed + generator.uniform(-0.2, 0.3, count) * mixed**2 + generator.normal(0, 0.01, mixed.shape)
    return noisy.astype(np.float32).astype(float)


@settings(max_examples=80)
@given(materials=st.integers(1, 24), bands=st.integers(3, 120), seed=st.integers(0, 999), apart=closeness)
def test_ncls_equals_scipy(materials, bands, seed, apart):
    spectra = library(materials, bands, seed, apart)
    pixels = pixels_of(spectra, seed, 12)
    found = fit(pixels[:, None], spectra, "ncls")
    solutions, norms = zip(*(nnls(spectra, pixel, maxiter=2000) for pixel in pixels.T), strict=True)
    assert not found.unconverged.any()
    assert_allclose(found.maps["residual"], np.array(norms) / np.sqrt(bands), atol=1e-7)
    if bands >= materials and np.linalg.cond(spectra) < 1e6:  # or else the optimum is not one point
        assert_allclose(found.maps["abundance"], np.array(solutions).T, atol=1e-4)


@pytest.mark.parametrize("method", [name for name in MODELS if name != "hapke"])  # which is fitted among albedos
@settings(max_examples=12)
@given(materials=st.integers(2, 4), seed=st.integers(0, 999), apart=closeness)
def test_the_cost_is_no_more_than_scipys(method, materials, seed, apart):
    spectra, (build, extra) = library(materials, 40, seed, apart), MODELS[method]
    pixels, model = pixels_of(spectra, seed, 3), build(spectra)
    shares = materials if extra else model.size
    found = fit(pixels[:, None], spectra, method)
    assert not found.unconverged.any()
    assert_allclose(found.maps["residual"], np.sqrt(((pixels - found.predict(np.arange(3))) ** 2).mean(axis=0)))
    point = np.vstack([found.maps["abundance"], found.maps.get("coefficients", np.zeros((0, 3)))])
    assert point[:shares].min() >= 0
    assert_allclose(point[:shares].sum(axis=0), 1)
    assert not extra or extra[0] <= point[shares:].min() <= point[shares:].max() <= extra[1]
    for pixel, residual in zip(pixels.T, found.maps["residual"], strict=True):
        best = minimize(
            lambda point, pixel=pixel: ((pixel - spectra_of(model, point[:, None])[:, 0]) ** 2).sum(),
            np.r_[np.full(shares, 1 / shares), np.full(model.size - shares, 0.5 * (method == "gbm"))],
            method="SLSQP",
            bounds=[(0, 1)] * shares + [extra] * (model.size - shares),
            constraints={"type": "eq", "fun": lambda point: point[:shares].sum() - 1},
            options={"ftol": 1e-13, "maxiter": 500},
        )
        assert 40 * residual**2 <= best.fun * (1 + 1e-4)


@pytest.mark.parametrize("noise_model", ["white", "correlated"])
@pytest.mark.parametrize("method", MODELS)
def test_noise_free_mixtures_of_its_own_model_are_recovered(method, noise_model):
    generator, spectra, (build, extra) = np.random.default_rng(0), random_library(4, 80), MODELS[method]
    model = build(spectra)
    shares = generator.dirichlet(np.ones(4 if extra else model.size), 50).T
    extras = generator.uniform(
        *np.clip(extra or (0, 0), -0.4, 1 if method == "hapke" else 0.6), (model.size - len(shares), 50)
    )
    cube = spectra_of(model, np.vstack([shares, extras]))
    found = fit(cube[:, None], spectra, method, noise_model=noise_model)
    assert_allclose(found.maps["abundance"], shares[:4], atol=1e-4)
    assert found.maps["residual"].max() < 1e-6
    assert_allclose(found.predict(np.arange(50)), cube, atol=1e-6)
    if method != "fcls":
        assert_allclose(
            found.maps["nonlinearity"], ((cube - spectra @ shares[:4]) ** 2).sum(axis=0), rtol=1e-2, atol=1e-6
        )


@pytest.mark.parametrize("method", ["ncls", "ppnmm", "mlm", "grca", "rca"])
def test_the_correlated_model_helps_where_the_error_is_smooth(method):
    spectra = random_library(3, 150, 2) + 0.04 * np.random.default_rng(0).normal(size=(150, 3))  # with fine features
    scene = simulated((24, 24), endmembers=spectra, variance=1e-5, label=2)
    drift = np.random.default_rng(1).normal(0, 0.003, scene.cube.shape).cumsum(axis=0)
    white, correlated = (
        rms(fit(scene.cube + drift, spectra, method, noise_model=name).maps["abundance"] - scene.truth)
        for name in ("white", "correlated")
    )
    assert correlated < 0.6 * white


@pytest.mark.parametrize("seed", range(5))
def test_an_all_zero_pixel_holds_nothing(seed):
    maps = fit(np.zeros((50, 1, 1)), random_library(2 + seed, 50, seed), "ncls").maps
    assert not maps["abundance"].any()
    assert not maps["fraction"].any()

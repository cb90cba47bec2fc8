import numpy as np
import pytest
from numpy.testing import assert_allclose

from grca_cli.maths import mixing
from grca_cli.maths.mixing import spectra_of
from grca_cli.maths.noise import Noise, estimate_noise
from grca_cli.simulation.examples import held_out_mixtures, random_library, varied_library
from tests.support import fit, rms


def test_whitening_drawing_and_the_determinant_match_the_dense_covariance():
    generator, bands = np.random.default_rng(0), np.arange(30)
    variances, shape, factors = (
        generator.uniform(1, 2, 30),
        generator.uniform(0.5, 2, 30),
        generator.normal(size=(30, 4)),
    )
    smooth = np.diag(variances) + 3 * np.outer(shape, shape) * np.exp(-abs(bands[:, None] - bands) / 7)
    noise, covariance = Noise(variances, 3, 7, shape, factors), smooth + factors @ factors.T
    white = noise.whiten(np.eye(30))
    assert_allclose(white @ covariance @ white.T, np.eye(30), atol=1e-10)
    assert_allclose(noise.projector(factors), factors.T @ white, atol=1e-10)
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert_allclose(np.cov(noise.draw(100_000, generator)), smooth, atol=0.25)


@pytest.mark.parametrize("smooth", [0, 1e-3])
def test_white_and_smooth_error_are_each_counted_once(smooth):
    library, truth = random_library(3, 120), Noise(np.full(120, 1e-5), smooth, 60)
    found = estimate_noise(truth.draw(500, np.random.default_rng(0)), library, correlated=True)
    assert found.smooth == pytest.approx(smooth, rel=0.3)
    assert found.variances.mean() == pytest.approx(1e-5, rel=0.35)


@pytest.mark.parametrize("method", ["grca+", "auto", "ncls"])
def test_the_librarys_variation_as_noise_beats_white_noise(method):
    trial = held_out_mixtures(varied_library(variation=1.5), 400)
    white, varied = (
        fit(trial.spectra.reshape(80, 20, 20), trial.library, method, noise_model=name).maps
        for name in ("white", "library")
    )
    assert rms(varied["fraction"] - trial.fractions) < 0.95 * rms(white["fraction"] - trial.fractions)
    assert (
        method == "ncls"
        or (abs(varied["fraction"] - trial.fractions) < 1.645 * varied["fraction_sd"] + 0.005).mean() > 0.75
    )


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("method", ["auto", "hapke"])
def test_powders_with_a_smooth_error_in_albedo(method, count):
    generator = np.random.default_rng(count)
    library = random_library(3, 200) + 0.03 * np.sin(np.arange(200)[:, None] / [2, 3, 5])
    model, truth = mixing.hapke(library, 30, 0), generator.dirichlet(np.ones(3), count).T
    error = Noise(np.full(200, 1e-7), 1e-4, 100).draw(count, generator)
    spectra = [
        spectra_of(model._replace(table=model.table + gap), np.r_[part, 1][:, None])
        for gap, part in zip(error.T, truth.T, strict=True)
    ]
    assert rms(fit(np.hstack(spectra)[:, None], library, method).maps["fraction"] - truth) < 0.025


def test_a_band_that_the_design_can_mimic_gets_the_noise_of_the_others():
    design = np.column_stack([np.eye(10)[:, :2], np.ones(10)])
    spectra = np.random.default_rng(0).normal(0.3, 0.01, (10, 2000))
    assert_allclose(estimate_noise(spectra, design, False).variances, 1e-4, rtol=0.15)

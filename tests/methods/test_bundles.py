import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_t

from grca_cli import priors
from grca_cli.compiled.lanes import zeros
from grca_cli.maths import clouds
from grca_cli.methods import bundles
from grca_cli.sampler.layout import Layout
from grca_cli.simulation.examples import random_library
from tests.support import fit, materials_of, rms


def varied_library(classes=4, each=18, variation=0.25):
    labels = np.repeat(np.arange(classes), each)
    return random_library(classes, 80)[:, labels] * (1 + variation * (random_library(len(labels), 80, 1) - 0.4)), labels


def held_out_mixtures(spectra, labels, seed, count=1024):
    """Shaded, partly bilinear pixels of up to three classes, from a third of the spectra: (pixels, truth, kept)."""
    generator, classes = np.random.default_rng(seed), labels.max() + 1
    groups = [generator.permutation(np.flatnonzero(labels == label)) for label in range(classes)]
    held = [group[: max(1, len(group) // 3)] for group in groups]
    present = generator.random((classes, count)).argsort(axis=0) < generator.integers(1, 4, count)
    fractions = generator.exponential(size=present.shape) * present
    fractions /= fractions.sum(axis=0)
    parts = np.array(
        [share * spectra[:, generator.choice(group, count)] for share, group in zip(fractions, held, strict=True)]
    )
    pixels = parts.sum(axis=0)
    pixels += (pixels**2 - (parts**2).sum(axis=0)) / 2 * np.maximum(generator.uniform(-1, 1, count), 0)
    pixels *= generator.lognormal(0, 0.15, count) * generator.normal(1, 0.01, (len(spectra), 1))
    return (
        pixels + generator.normal(0, 0.003, pixels.shape),
        fractions,
        ~np.isin(np.arange(len(labels)), np.concatenate(held)),
    )


def error_and_cover(spectra, labels, seed, method="bundles"):
    pixels, truth, kept = held_out_mixtures(spectra, labels, seed)
    maps = fit(pixels[:, None], spectra[:, kept], method, labels=labels[kept]).maps
    inside = (maps.get("fraction_q05", 0) <= truth + 1e-6) & (truth - 1e-6 <= maps.get("fraction_q95", 1))
    return rms(maps["fraction"] - truth), inside.mean()


def test_the_kernel_matches_plain_numpy():
    spectra, labels = varied_library()
    pixels, materials = held_out_mixtures(spectra, labels, 0, 40)[0], materials_of(spectra, labels)
    model = clouds.fit_clouds(materials, clouds.band_variances(materials, pixels))
    candidates, layout = clouds.draw_candidates(model, 500, np.random.default_rng(0)), Layout(np.ones((1, 40), bool))
    result, reduced = clouds.new_estimates(layout.blocks, 4), model.reducer @ pixels
    clouds.weigh_candidates(0, layout.blocks, candidates, layout.pack(reduced), result, zeros(len(candidates.copies)))

    scores, fractions = [], candidates.fractions.astype(float)
    for shares in fractions:
        mean = model.means @ shares
        covariance = np.einsum("k,kij->ij", shares**2, model.covariances) + np.eye(len(mean))
        density = multivariate_t(mean, covariance + priors.CLOUD_SHADE**2 * np.outer(mean, mean), priors.CLOUD_TAILS)
        scores.append(density.logpdf(reduced.T) / priors.CLOUD_TEMPER)
    weights = softmax(np.array(scores) + np.log(candidates.copies)[:, None], axis=0)
    mean = fractions.T @ weights
    assert_allclose(layout.unpack(result.mean), mean, atol=1e-4)
    assert_allclose(layout.unpack(result.deviation), np.sqrt(fractions.T**2 @ weights - mean**2), atol=1e-3)
    for found, level in ((result.low, 0.05), (result.high, 0.95)):
        expected = [
            [np.quantile(shares, level, weights=column, method="inverted_cdf") for column in weights.T]
            for shares in fractions.T
        ]
        assert_allclose(layout.unpack(found), expected, atol=0.01)


def test_it_beats_class_means_and_covers_the_truth():
    spectra, labels = varied_library(variation=1.2)
    error, cover = error_and_cover(spectra, labels, 0)
    assert error < 0.9 * error_and_cover(spectra, labels, 0, "ncls")[0]
    assert cover > 0.85


def test_refinement_helps_where_few_candidates_carry_weight(monkeypatch):
    spectra, labels = varied_library(classes=8, variation=0.05)
    refined = error_and_cover(spectra, labels, 0)[0]
    monkeypatch.setattr(bundles, "_FEWEST_EFFECTIVE", 0)
    assert refined < 0.8 * error_and_cover(spectra, labels, 0)[0]


def test_brightness_follows_the_shade():
    spectra, labels = varied_library(variation=0.05)
    shade = np.linspace(0.7, 1.3, 30)
    assert_allclose(
        fit(spectra[:, :1, None] * shade, spectra, "bundles", labels=labels).maps["brightness"], shade, atol=0.06
    )

"""What is left of a sample of pixels after their fits."""

from typing import NamedTuple

import numpy as np

from grca_cli.model import Array

FLAT_VARIANCE = 1 / 12  # of a fraction of which nothing is known


class Residuals(NamedTuple):
    """Root mean squares, in reflectance."""

    by_pixel: Array
    by_band: Array  # over the trusted pixels, like the correlation
    correlation: float  # between neighbouring bands


def describe_residuals(spectra: Array, fitted: Array, trusted: Array) -> Residuals:
    """From (pixels, bands). Each band is scaled to its own size first, so that one noisy band hides nothing."""
    gaps = spectra - fitted
    kept = gaps if trusted.all() else gaps[trusted]
    by_band = np.sqrt(np.einsum("pb,pb->b", kept, kept) / len(kept))
    pairs = np.einsum("pb,pb->b", kept[:, 1:], kept[:, :-1]) / np.maximum(by_band[1:] * by_band[:-1], 1e-60)
    by_pixel = np.sqrt(np.einsum("pb,pb->p", gaps, gaps) / len(by_band))
    return Residuals(by_pixel, by_band, float(pairs.sum() / max(1, len(pairs) * len(kept))))


def angles_to_others(endmembers: Array) -> Array:
    """For each column, its angle in degrees to the span of the others."""
    unit = endmembers / np.linalg.norm(endmembers, axis=0)
    sines = np.linalg.inv(unit.T @ unit + 1e-12 * np.eye(unit.shape[1])).diagonal() ** -0.5
    return np.asarray(np.degrees(np.arcsin(np.minimum(sines, 1))))


def smooth_energy(gaps: Array) -> Array:
    """The part of each residual's squared norm that neighbouring bands share, from (bands, pixels).

    Three times what white noise would give by chance is taken off, so that noise alone gives 0.
    """
    shared, rough = np.einsum("bp,bp->p", gaps[1:], gaps[:-1]), np.diff(gaps, axis=0)
    rough *= rough
    return np.asarray(np.maximum(shared - 3 * np.sqrt(np.einsum("bp,bp->p", rough, rough) / 12), 0))


def hidden_variances(endmembers: Array, abundances: Array, model_error: Array) -> tuple[Array, Array]:
    """What to add to the variances of the abundances and of the fractions, for an error that a fit cannot see.

    The part of a model's error that looks like a change of abundances leaves no residual. It is taken to be as large,
    along each such change, as the part that does: `model_error`, a squared norm for each pixel.
    """
    strengths, axes = np.linalg.eigh(endmembers.T @ endmembers)
    variances = model_error / (np.maximum(strengths, 1e-30)[:, None] + model_error / FLAT_VARIANCE)
    total = np.maximum(abundances.sum(axis=0), 1e-12)
    own, fractions, sums = axes**2 @ variances, abundances / total, axes.sum(axis=0)
    of_fractions = (own - 2 * fractions * (axes * sums @ variances) + fractions**2 * (sums**2 @ variances)) / total**2
    return own, np.clip(of_fractions, 0, FLAT_VARIANCE)


def widened(deviations: Array, seen: float) -> Array:
    """Standard deviations under the whole error, from those under the share that is seen. A flat prior bounds them."""
    more = deviations**2 * (1 / seen - 1)
    return np.asarray(np.sqrt(deviations**2 + more / (1 + more / FLAT_VARIANCE)))

"""Intervals of 90% for the mean fractions of zones. Arrays are (materials, zones) or (zones,)."""

from typing import NamedTuple

import numpy as np

from grca_cli import priors
from grca_cli.model import Array

NORMAL_95 = 1.6448536
FEWEST_OWN = 20  # reference pixels from which a zone is corrected by its own: errors are too skewed for fewer


class Estimate(NamedTuple):
    mean: Array
    low: Array
    high: Array


class Errors(NamedTuple):
    """The truth less the map, over the reference pixels of each zone."""

    known: Array  # how many those are
    mean: Array
    square: Array  # the mean of the squares

    @property
    def variance(self) -> Array:
        return np.asarray(np.maximum(self.square - self.mean**2, 0) * self.known / np.maximum(self.known - 1, 1))


def lasting_share(fractions: Array, purity: Array, pixels: Array) -> Array:
    """How much of the variance of a pixel's error is left in the mean of a zone.

    A library is off for each material in its own way, and so shifts alike all pixels that hold alike. That part lasts
    as far as the zone is of one kind: by the squared length of its mean fractions over `purity`, the mean of its
    pixels' squared lengths. The rest averages out.
    """
    shared = priors.SHARED_ERROR * np.minimum((fractions**2).sum(axis=0) / purity, 1)
    return np.asarray(shared + (1 - shared) / np.maximum(pixels, 1))


def from_model(fractions: Array, variance: Array, lasting: Array) -> Estimate:
    """`variance` is that of one pixel's error."""
    return _bounded(fractions, NORMAL_95 * np.sqrt(variance * lasting))


def from_reference(
    fractions: Array, pixels: Array, lasting: Array, own: Errors, scene: Errors, worst: float
) -> tuple[Estimate, Array]:
    """The difference estimator, with Student's interval; and which zones have it from their own pixels.

    The others take the scene's correction, and the share of the scene's errors that lasts in a zone. A small sample
    tends to miss the few large errors of a rare material, so it counts one more, of half the `worst` that it holds.
    """
    from scipy.special import stdtrit

    enough = (own.known > 0) & (own.known >= np.minimum(np.minimum(FEWEST_OWN, scene.known), pixels * (1 - 1e-9)))
    count = np.where(enough, own.known, scene.known)
    unseen = np.clip(1 - own.known / np.maximum(pixels, 1e-30), 0, 1)
    variance = np.where(enough, own.variance, scene.variance) + (worst / 2) ** 2 / count
    variance *= np.where(enough, unseen / count, lasting + 1 / count)
    half = stdtrit(np.maximum(count - 1, 1), 0.95) * np.sqrt(variance)
    return _bounded(fractions + np.where(enough, own.mean, scene.mean), half), enough


def _bounded(centre: Array, half: Array) -> Estimate:
    """A correction may take a rare material below 0. The fractions must still add up to 1."""
    mean = np.maximum(centre, 0)
    mean = mean / np.maximum(mean.sum(axis=0), 1e-30)
    return Estimate(mean, np.clip(centre - half, 0, mean), np.clip(np.maximum(centre, 0) + half, mean, 1))

"""A normal distribution cut off at zero in every coordinate, approximated by expectation propagation."""

import math
from typing import NamedTuple

import numpy as np

from grca_cli.compiled.kernel import inline, routine
from grca_cli.model import Array

_MOST_PASSES = 8
_CLEAR = 6.0  # standard deviations from its wall at which a coordinate does not feel it
_FAR_OUTSIDE = -25.0  # where series take over from the error function
_TIGHTEST = 1e-7  # of the variance without the wall: any less could not be taken out again in float64
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Heights(NamedTuple):
    """Heights above the walls. Each wall is stood in for by a site, exp(level + shift h - precision h^2 / 2)."""

    mean: Array
    covariance: Array
    precision: Array
    shift: Array
    level: Array
    column: Array


def new_heights(count: int) -> Heights:
    return Heights(np.zeros(count), np.zeros((count, count)), *np.zeros((4, count)))


@inline
def truncated_moments(score: float) -> tuple[float, float, float]:
    """For N(score, 1) cut off below 0: (log mass + score^2 / 2, mean, variance)."""
    if score < _FAR_OUTSIDE:
        small = 1 / (score * score)
        log_mass = math.log((1 - small * (1 - 3 * small)) / -score) - _LOG_ROOT_TWO_PI
        return log_mass, (1 - small * (2 - 10 * small)) / -score, max(small * (1 - small * (6 - 50 * small)), _TIGHTEST)
    log_mass = math.log(math.erfc(-score / math.sqrt(2)) / 2) + score * score / 2
    hazard = math.exp(-log_mass - _LOG_ROOT_TWO_PI)
    return log_mass, score + hazard, 1 - hazard * (score + hazard)


@routine
def restrict(heights: Heights) -> float:
    """Replace the mean and covariance by those inside the walls.

    Returns the log mass inside, plus half the squared Mahalanobis distance that the mean moved. Far outside the
    walls each of the two is huge, and their sum is not.
    """
    count, log_shrinkage = len(heights.mean), 0.0
    for wall in range(count):
        heights.precision[wall] = heights.shift[wall] = heights.level[wall] = 0.0
    for _ in range(_MOST_PASSES):
        unrest = 0.0
        for wall in range(count):
            mean, variance = heights.mean[wall], heights.covariance[wall, wall]
            if variance <= 0 or (heights.precision[wall] == 0 and mean > 0 and mean * mean > _CLEAR**2 * variance):
                continue
            new_mean, new_variance = _renew_site(heights, wall, mean, variance)
            log_shrinkage += math.log(new_variance / variance)
            unrest = max(unrest, abs(new_mean - mean) / math.sqrt(new_variance), abs(new_variance / variance - 1))
            for row in range(count):
                heights.column[row] = heights.covariance[wall, row] / variance
            for row in range(count):
                heights.mean[row] += heights.column[row] * (new_mean - mean)
                weight, entries = heights.column[row] * (new_variance - variance), heights.covariance[row]
                for other in range(count):
                    entries[other] += weight * heights.column[other]
        if unrest < 0.02:
            break
    total = log_shrinkage / 2
    for wall in range(count):
        mean = heights.mean[wall]
        total += heights.level[wall] + mean * (heights.shift[wall] - heights.precision[wall] * mean / 2)
    return total


@inline
def _renew_site(heights: Heights, wall: int, mean: float, variance: float) -> tuple[float, float]:
    """Take the wall's site out, put the true wall in, and return the mean and variance that result."""
    open_variance = 1 / max(1 / variance - heights.precision[wall], 1e-9 / variance)
    open_mean, deviation = open_variance * (mean / variance - heights.shift[wall]), math.sqrt(open_variance)
    if open_mean > _CLEAR * deviation:
        heights.precision[wall] = heights.shift[wall] = heights.level[wall] = 0.0
        return open_mean, open_variance
    log_mass, unit_mean, unit_variance = truncated_moments(open_mean / deviation)
    new_mean, new_variance = unit_mean * deviation, unit_variance * open_variance
    heights.precision[wall] = 1 / new_variance - 1 / open_variance
    heights.shift[wall] = new_mean / new_variance - open_mean / open_variance
    heights.level[wall] = log_mass - (math.log(unit_variance) + unit_mean * unit_mean / unit_variance) / 2
    return new_mean, new_variance

"""Noise across bands: each band's own, plus a smooth model error whose correlation decays exponentially."""

import math
from dataclasses import dataclass, replace

import numpy as np

from grca_cli.compiled.kernel import inline, kernel
from grca_cli.maths.linear import span
from grca_cli.model import Array

ALREADY_WHITE = np.zeros((3, 0))  # stands for the filter where there is nothing to whiten
_FLOOR = 1e-6  # of the mean square of the data: keeps noise-free bands finite
_SPARE_BANDS = 3  # beyond the design's rank, below which nothing can be learnt of a smooth error


@dataclass(frozen=True)
class Noise:
    """The covariance diag(variances) + smooth * shape_i * shape_j * exp(-|i - j| / length), for bands i and j."""

    variances: Array
    smooth: float = 0.0
    length: float = 1.0
    shape: Array | float = 1.0

    def scaled(self, factor: float) -> "Noise":
        """The noise of the data times `factor`."""
        return replace(self, variances=self.variances * factor**2, smooth=self.smooth * factor**2)

    def filter(self) -> Array:
        """(3, bands): the Kalman filter that whitens in one pass, for `whiten_in_place`."""
        shape = np.broadcast_to(self.shape, self.variances.shape)
        decay, doubt = math.exp(-1 / self.length), self.smooth
        totals, gains = self.variances / shape**2, np.zeros(len(shape))
        for band in range(len(totals) if self.smooth else 0):
            totals[band] += doubt
            gains[band] = doubt / totals[band]
            doubt = decay**2 * doubt * (1 - gains[band]) + self.smooth * (1 - decay**2)
        onward = decay * np.roll(shape, -1) / shape
        return np.array([totals**-0.5 / shape, onward * gains, onward * (1 - gains)])

    def whiten(self, columns: Array) -> Array:
        """W @ columns, where W' W is the inverse of the covariance."""
        if not self.smooth:
            return np.asarray(columns / np.sqrt(self.variances)[:, None])
        rows = np.array(columns.T, np.float64, order="C")
        _whiten_rows(self.filter(), rows)
        return rows.T

    def projector(self, basis: Array) -> Array:
        """basis' W: what takes a raw spectrum to its coordinates in a basis of whitened spectra."""
        return basis.T @ self.whiten(np.eye(len(basis))) if self.smooth else self.whiten(basis).T


@inline
def whiten_in_place(noise_filter: Array, rows: Array, count: int) -> None:
    """Whiten the first `count` rows of (rows, bands), two at once since each waits on its own recursion."""
    for row in range(0, count, 2):
        one, two = rows[row], rows[min(row + 1, count - 1)]
        expected_one, expected_two = 0.0, 0.0
        for band in range(len(one)):
            weight, gain, carry = noise_filter[0, band], noise_filter[1, band], noise_filter[2, band]
            seen_one, seen_two = one[band], two[band]
            one[band], two[band] = weight * (seen_one - expected_one), weight * (seen_two - expected_two)
            expected_one, expected_two = carry * expected_one + gain * seen_one, carry * expected_two + gain * seen_two


@kernel
def _whiten_rows(noise_filter: Array, rows: Array) -> None:
    whiten_in_place(noise_filter, rows, len(rows))


def leaves_spare_bands(design: Array) -> bool:
    return len(design) - span(design).shape[1] >= _SPARE_BANDS


def estimate_noise(spectra: Array, design: Array, correlated: bool, variances: Array | None = None) -> Noise:
    """Learn the noise from what lies outside the span of `design`, which no mixing model can explain.

    `spectra` is (bands, pixels). `variances` fixes each band's own noise. The design must leave bands spare.
    """
    basis = span(design)
    moment = np.zeros((len(design), len(design)))
    for start in range(0, spectra.shape[1], 4096):
        chunk = spectra[:, start : start + 4096].astype(np.float64)
        moment += chunk @ chunk.T / spectra.shape[1]
    floor = _FLOOR * max(moment.diagonal().mean(), 1e-8)
    complement = np.eye(len(design)) - basis @ basis.T
    moment = complement @ moment @ complement
    own = np.maximum(moment.diagonal(), 0) / np.maximum(complement.diagonal(), 1e-3) + floor
    white = Noise(own if variances is None else variances)
    return replace(_fit_smooth_error(moment, basis, own), variances=white.variances) if correlated else white


def in_proportion(noise: Noise, endmembers: Array) -> Noise:
    """Share the smooth error out among the bands as the library's brightness is.

    Shade, texture and calibration err in proportion to the signal. The added tenth keeps dark bands from being trusted
    blindly. The error's size is fitted beforehand, with no shape, since those bands would inflate it.
    """
    shape = np.sqrt((endmembers**2).mean(axis=1))
    shape += 0.1 * shape.mean()
    return replace(noise, shape=shape / np.sqrt((shape**2).mean()))


def _fit_smooth_error(moment: Array, basis: Array, own: Array) -> Noise:
    """The variance and the length of greatest restricted likelihood.

    `own` holds the smooth error's share too, so the search may shrink it. The caller keeps it whole: real model
    error is not only smooth, and trusting fine detail less gives better fractions.
    """
    from scipy.optimize import minimize

    values, vectors = np.linalg.eigh(moment)
    residuals = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12 * values[-1]]

    def candidate(logs: Array) -> Noise:
        return Noise(own * math.exp(logs[0]), float(own.mean()) * math.exp(logs[1]), len(own) * math.exp(logs[2]))

    def deviance(logs: Array) -> float:
        noise = candidate(logs)
        explained, root = np.linalg.qr(noise.whiten(basis))
        white = noise.whiten(residuals)
        log_determinant = 2 * (np.log(abs(root.diagonal())).sum() - np.log(noise.filter()[0]).sum())
        return float(log_determinant + ((white - explained @ (explained.T @ white)) ** 2).sum())

    bounds = [(-12, 1), (-12, 8), (-4, 1)]
    return candidate(minimize(deviance, [-3, 0, -2], method="L-BFGS-B", bounds=bounds, options={"maxiter": 40}).x)

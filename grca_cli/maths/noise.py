"""Noise across bands: each band's own, a smooth model error, and the variation within a library's classes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grca_cli import priors
from grca_cli.compiled.kernel import inline, kernel
from grca_cli.maths.cholesky import dot
from grca_cli.maths.linear import span, triangularise
from grca_cli.maths.mixing import add_scaled, albedo
from grca_cli.model import Array, Library

ALREADY_WHITE = np.zeros((3, 0))  # stands for the filter where there is nothing to whiten
_FLOOR = 1e-6  # of the mean square of the data: keeps noise-free bands finite
_CHUNK = 512  # pixels held in float64 at once; as many tell the smooth error from the white
_FEWEST_PIXELS = 8  # that can give each band a variance of its own
_BY_CHANCE = 10.0  # the gain in deviance that white noise passes once in a thousand times
_LEAST_SHOWN = 0.05
_MOST_FACTORS = 20
_SPARE_BANDS = 3  # beyond the design's rank, below which nothing can be learnt of a smooth error


@dataclass(frozen=True)
class Noise:
    """The covariance diag(variances) + smooth * shape_i * shape_j * exp(-|i - j| / length) + factors @ factors'."""

    variances: Array
    smooth: float = 0.0
    length: float = 1.0
    shape: Array | float = 1.0
    factors: Array | None = None  # (bands, a few)
    seen: float = 1.0  # the share of it that shows in residuals; the rest looks like a change of abundances

    @cached_property
    def narrowed(self) -> "Noise":
        """Scaled to what shows. Under the whole of it, a posterior mean gives every absent material a share."""
        return self if self.seen == 1 else replace(self.scaled(math.sqrt(self.seen)), seen=1.0)

    def scaled(self, factor: float) -> "Noise":
        """The noise of the data times `factor`."""
        factors = None if self.factors is None else self.factors * factor
        return replace(self, variances=self.variances * factor**2, smooth=self.smooth * factor**2, factors=factors)

    @property
    def is_diagonal(self) -> bool:
        return not self.smooth and self.factors is None

    @cached_property
    def filter(self) -> Array:
        """For `whiten_in_place`: three rows of a Kalman filter, and then a row for each factor to take out."""
        if self.factors is None:
            return self._kalman_filter()
        plain = replace(self, factors=None)
        axes, strengths, _ = np.linalg.svd(plain.whiten(self.factors), full_matrices=False)
        return np.vstack([plain.filter, (axes * np.sqrt(1 - (1 + strengths**2) ** -0.5)).T]).copy()

    @property
    def log_determinant(self) -> float:
        return float(-2 * (np.log(self.filter[0]).sum() + np.log(1 - (self.filter[3:] ** 2).sum(axis=1)).sum()))

    def _kalman_filter(self) -> Array:
        shape = np.broadcast_to(self.shape, self.variances.shape)
        decay, doubt = math.exp(-1 / self.length), self.smooth
        own, doubts = self.variances / shape**2, np.zeros(len(shape))
        kept, fresh = decay**2, self.smooth * (1 - decay**2)
        for band, variance in enumerate(own.tolist() if self.smooth else []):
            doubts[band], doubt = doubt, kept * doubt * variance / (variance + doubt) + fresh
        totals = own + doubts
        gains = doubts / totals
        onward = decay * np.roll(shape, -1) / shape
        return np.array([totals**-0.5 / shape, onward * gains, onward * (1 - gains)])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """(bands, count), without the factors."""
        white, smooth = generator.standard_normal((2, len(self.variances), count))
        decay = math.exp(-1 / self.length)
        for band in range(1, len(smooth) if self.smooth else 0):
            smooth[band] = decay * smooth[band - 1] + math.sqrt(1 - decay**2) * smooth[band]
        return np.asarray(np.sqrt(self.variances) * white.T + math.sqrt(self.smooth) * self.shape * smooth.T).T

    def whiten(self, columns: Array) -> Array:
        """W @ columns, where W' W is the inverse of the covariance."""
        if self.is_diagonal:
            return np.asarray(columns.astype(np.float64) * self.filter[0][:, None])
        white, factors = np.array(columns, np.float64, order="C"), self.filter[3:]
        _filter_columns(self.filter, white, np.zeros(white.shape[1]))
        return white - factors.T @ (factors @ white) if len(factors) else white

    def projector(self, basis: Array) -> Array:
        """basis' W: what takes a raw spectrum to its coordinates in a basis of whitened spectra."""
        return self._whiten_transposed(basis).T

    def _whiten_transposed(self, columns: Array) -> Array:
        """W' @ columns: the same steps, backwards."""
        if self.is_diagonal:
            return self.whiten(columns)
        (weights, gains, carries), factors = self.filter[:3], self.filter[3:]
        result, later = weights[:, None] * (columns - factors.T @ (factors @ columns)), 0.0
        for band in reversed(range(len(result))):
            result[band], later = result[band] + gains[band] * later, carries[band] * later - result[band]
        return np.asarray(result)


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
    for factor in range(3, len(noise_filter)):
        for row in range(count):
            add_scaled(rows[row], -dot(noise_filter[factor], rows[row]), noise_filter[factor])


@kernel
def _filter_columns(noise_filter: Array, columns: Array, expected: Array) -> None:
    """The same Kalman filter down (bands, columns), where the recursions run side by side."""
    for band in range(len(columns)):
        weight, gain, carry = noise_filter[0, band], noise_filter[1, band], noise_filter[2, band]
        for column in range(len(expected)):
            seen = columns[band, column]
            columns[band, column] = weight * (seen - expected[column])
            expected[column] = carry * expected[column] + gain * seen


def white_frame(design: Array, noise: Noise | None) -> tuple[Array, Array]:
    """Coordinates for the span of `design` in which the noise is white: (what takes a spectrum there, the design)."""
    basis, root = triangularise(noise.whiten(design) if noise else design)
    return noise.projector(basis) if noise else basis.T, root


def leaves_spare_bands(design: Array) -> bool:
    return len(design) - span(design).shape[1] >= _SPARE_BANDS


def estimate_noise(spectra: Array, design: Array, correlated: bool, variances: Array | None = None) -> Noise:
    """Learn the noise from what lies outside the span of `design`, which no mixing model can explain.

    `spectra` is (bands, pixels). `variances` fixes each band's own noise. The design must leave bands spare.
    """
    basis, count = span(design), spectra.shape[1]

    def outside(part: Array) -> Array:
        return np.asarray(part - basis @ (basis.T @ part))

    chunks = (spectra[:, start : start + _CHUNK] for start in range(0, count, _CHUNK))
    squares = np.sum([np.square(outside(chunk)).sum(axis=1) for chunk in chunks], axis=0) / count
    shown = np.maximum(1 - (basis**2).sum(axis=1), 0)
    # Among few bands the design can mimic some wholly. Their noise does not show, and is taken to be the others'.
    borrowed = np.maximum(_LEAST_SHOWN - shown, 0)
    own = (squares + borrowed * squares.sum() / max(shown.sum(), 1e-9)) / (shown + borrowed)
    floor = _FLOOR * max(np.einsum("bp,bp->", spectra, spectra, dtype=np.float64) / spectra.size, 1e-8)
    own = (own if count >= _FEWEST_PIXELS else np.full_like(own, own.mean())) + floor
    if not correlated:
        return Noise(own if variances is None else variances)
    fitted = _fit_smooth_error(outside(spectra[:, :: -(-count // _CHUNK)]), basis, own)
    return replace(fitted, variances=fitted.variances + floor if variances is None else variances)


def noise_outside(designs: list[Array], spectra: Array, correlated: bool, variances: Array | None = None) -> Noise:
    """By the first of `designs` that leaves bands spare. If none does, the noise is taken as 1% of the signal."""
    for design in designs:
        if (spare := leaves_spare_bands(design)) or len(design) > design.shape[1]:
            return estimate_noise(spectra, design, correlated and spare, variances)
    assumed = np.full(len(spectra), 1e-4 * np.square(spectra, dtype=np.float64).mean() + 1e-12)
    return Noise(assumed if variances is None else variances)


def _fit_smooth_error(residuals: Array, basis: Array, own: Array) -> Noise:
    """Split `own` into white noise and a smooth error, by restricted likelihood. Their total size has a closed form."""
    freedom = len(own) - basis.shape[1]

    def judged(log_ratio: float) -> tuple[float, float, Noise]:
        noise = Noise(own, float(own.mean()) * math.exp(log_ratio), priors.ERROR_LENGTH * len(own))
        explained, root = np.linalg.qr(noise.whiten(basis))
        white = noise.whiten(residuals)
        size = max(float(((white - explained @ (explained.T @ white)) ** 2).mean()) * len(own) / freedom, 1e-30)
        deviance = freedom * math.log(size) + 2 * np.log(abs(root.diagonal())).sum() + noise.log_determinant
        return deviance, log_ratio, noise.scaled(math.sqrt(size))

    white = judged(-np.inf)
    best = min(map(judged, (-6, -3, 0, 3, 6)))
    for step in (1.5, 0.75, 0.4):
        best = min(best, judged(best[1] - step), judged(best[1] + step), key=lambda found: found[0])
    return best[2] if (white[0] - best[0]) * residuals.shape[1] > _BY_CHANCE else Noise(own)


def with_hidden_error(noise: Noise, endmembers: Array) -> Noise:
    """The smooth error as a whole, from the part of it that was seen, shared out as the library's brightness is.

    Shade, texture and calibration err in proportion to the signal. The added tenth keeps dark bands from being trusted
    blindly.
    """
    shape = np.sqrt((endmembers**2).mean(axis=1))
    shape += 0.1 * shape.mean()
    shape /= np.sqrt((shape**2).mean())
    smooth = priors.HIDDEN_ERROR * noise.smooth
    return replace(
        noise, variances=noise.variances + priors.ROUGH_ERROR * smooth * shape**2, smooth=smooth, shape=shape
    )


def in_albedo(noise: Noise, endmembers: Array, cosines: tuple[float, float]) -> Noise:
    """The same noise for single-scattering albedos. Grain size and packing move those smoothly, and all together."""
    typical = np.clip(endmembers.mean(axis=1), 0.01, 0.9)
    slopes = (albedo(typical + 1e-4, cosines) - albedo(typical, cosines)) / 1e-4
    smooth = noise.smooth * float((slopes**2).mean())
    level = np.full((len(slopes), 1), math.sqrt(priors.ALBEDO_LEVEL_ERROR * smooth))
    factors = level if noise.factors is None else np.hstack([level, slopes[:, None] * noise.factors])
    own = np.maximum(noise.variances - priors.ROUGH_ERROR * noise.smooth * np.square(noise.shape), 1e-14)
    return Noise(
        own * slopes**2 + priors.ROUGH_ALBEDO_ERROR * smooth, smooth, noise.length, factors=factors, seen=noise.seen
    )


def with_variation(noise: Noise, library: Library) -> Noise:
    """Add the pooled covariance of the spectra within a library's classes."""
    deviations, freedom = library.members - library.endmembers[:, library.labels], library.spare_spectra
    axes, strengths, _ = np.linalg.svd(deviations / math.sqrt(freedom), full_matrices=False)
    factors = (axes * strengths)[:, : min(_MOST_FACTORS, freedom)]
    rest = priors.VARIATION_FLOOR * (strengths**2).sum() + (strengths[factors.shape[1] :] ** 2).sum()
    return replace(noise, variances=noise.variances + rest / len(axes), factors=factors)


def with_seen_share(noise: Noise, spectra: Array, design: Array) -> Noise:
    basis, white = span(noise.whiten(design)), noise.whiten(spectra[:, :: -(-spectra.shape[1] // _CHUNK)])
    left = ((white - basis @ (basis.T @ white)) ** 2).sum(axis=0).mean() / max(1, len(basis) - basis.shape[1])
    return replace(noise, seen=float(np.clip(left, priors.LEAST_SEEN, 1)))

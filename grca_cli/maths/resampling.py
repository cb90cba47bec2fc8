"""Bring spectra to another sensor's bands. Wavelengths are in nm, in any order, and NaN marks a gap."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from grca_cli.model import Array

_SIGMAS_PER_WIDTH = 2.3548
_WIDEST_ASSUMED = 25.0  # the spacing of sparse bands says nothing about their width
_BRIDGED = 15.0  # a hole this narrow is interpolated
_GAP_STEPS = 2.5


def spacing(wavelengths: Array) -> float:
    """The usual step between bands."""
    steps = np.diff(np.unique(wavelengths))
    return float(np.median(steps)) if len(steps) else 0.0


def same_bands(first: Array, second: Array) -> bool:
    return len(first) == len(second) and bool(np.all(np.abs(first - second) <= _tolerance(second)))


def resample(
    wavelengths: Array, spectra: Array, targets: Array, widths: Array | None = None, flat: bool = False
) -> Array:
    """(targets, count) from (wavelengths, count), with NaN where a spectrum does not cover a band.

    A band takes the mean under its Gaussian response where the source is at least twice as fine as its width, and is
    interpolated elsewhere: a coarser source has been blurred by its own sensor already. The broad bands of a
    multispectral sensor are `flat` instead: they respond evenly over their width.
    """
    if same_bands(wavelengths, targets):
        return spectra.copy()
    positions, values = _sorted_and_merged(wavelengths, spectra)
    result = np.full((len(targets), spectra.shape[1]), np.nan)
    if len(positions) > 1:
        result = _blend(positions, values, targets, _assumed_widths(targets) if widths is None else widths, flat)
    if len(positions) == 1 or spacing(positions) > 0.75 * spacing(targets) > 0:
        # The same sensor with bands left out: its values are wanted as they are, even beside a gap.
        nearest = np.searchsorted((positions[1:] + positions[:-1]) / 2, targets)
        matched = np.abs(positions[nearest] - targets) <= _tolerance(targets)
        if matched.sum() > min(len(positions), len(targets)) / 2:
            result[matched] = values[nearest[matched]]
            if matched.sum() >= len(positions) and spacing(positions) < 1.5 * spacing(targets):
                result[~matched] = np.nan
    return result


def _tolerance(wavelengths: Array) -> float:
    """How far apart two statements of one band's centre may be: tables are often rounded to 1 nm."""
    return min(0.51, 0.1 * spacing(wavelengths)) + 1e-6


def _sorted_and_merged(wavelengths: Array, spectra: Array) -> tuple[Array, Array]:
    order = np.argsort(wavelengths, kind="stable")
    positions, starts = np.unique(wavelengths[order], return_index=True)
    values = spectra[order]
    if len(positions) == len(order):
        return positions, values
    counts = np.add.reduceat(np.isfinite(values).astype(float), starts)
    return positions, np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)


def _assumed_widths(targets: Array) -> Array:
    """The local median step, so that a band beside a gap or in an overlap is as wide as its neighbours."""
    steps = np.abs(np.diff(targets))
    if not len(steps) or not (np.mean(np.diff(targets) > 0) > 0.9 or np.mean(np.diff(targets) < 0) > 0.9):
        return np.full(len(targets), min(spacing(targets), _WIDEST_ASSUMED))
    return np.minimum(np.median(sliding_window_view(np.pad(steps, 3, "reflect"), 6), axis=1), _WIDEST_ASSUMED)


def _side_steps(steps: Array) -> Array:
    """For each step, the larger of the usual steps on its left and on its right."""
    usual = np.median(sliding_window_view(np.pad(steps, 3, constant_values=np.median(steps)), 3), axis=1)
    return np.maximum(usual[:-4], usual[4:])


def _blend(positions: Array, values: Array, targets: Array, widths: Array, flat: bool) -> Array:
    steps = np.diff(positions)
    usual = _side_steps(steps)
    gaps = (steps > _GAP_STEPS * usual) & (steps > _BRIDGED)
    cells = np.where(gaps, usual, steps)
    shares = np.convolve(cells, [0.5, 0.5])
    left = np.clip(np.searchsorted(positions, targets) - 1, 0, len(steps) - 1)
    averaged = np.maximum(cells, usual)[left] <= widths / 2 * (1 + 1e-6)

    known = np.isfinite(values)
    filled = np.where(known, values, 0.0)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        filled[:, column] = np.interp(positions, positions[known[:, column]], values[known[:, column], column])
    part = np.clip((targets - positions[left]) / steps[left], 0, 1)[:, None]
    result = filled[left] * (1 - part) + filled[left + 1] * part
    for band in np.flatnonzero(averaged):
        near = slice(*np.searchsorted(positions, targets[band] + np.array([-1.5, 1.5]) * widths[band]))
        distances = (positions[near] - targets[band]) * _SIGMAS_PER_WIDTH / widths[band]
        inside = (widths[band] / 2 - abs(positions[near] - targets[band])) / shares[near] + 0.5
        weights = (inside.clip(0, 1) if flat else np.exp(-0.5 * distances**2)) * shares[near]
        if weights.sum() > 0:
            result[band] = (weights[:, None] * filled[near]).sum(axis=0) / weights.sum()

    reach = np.where(averaged, np.maximum(widths / 2 - cells[left] / 2, 0), 0)
    coverage: dict[bytes, Array] = {}
    for spectrum, pattern in zip(result.T, known.T, strict=True):
        if (key := pattern.tobytes()) not in coverage:
            coverage[key] = _covered(positions, gaps, pattern, targets - reach, targets + reach)
        spectrum[~coverage[key]] = np.nan
    return result


def _covered(positions: Array, gaps: Array, known: Array, lows: Array, highs: Array) -> Array:
    """Which intervals lie within one unbroken stretch of a spectrum."""
    kept = np.flatnonzero(known)
    if not len(kept):
        return np.zeros(len(lows), bool)
    places = positions[kept]
    crossed = np.diff(np.concatenate([[0], np.cumsum(gaps)])[kept]) > 0
    breaks = crossed | ((np.diff(kept) > 1) & (np.diff(places) > _BRIDGED))
    starts, ends = places[np.r_[True, breaks]] - 1e-6, places[np.r_[breaks, True]] + 1e-6
    stretch = np.searchsorted(starts, lows, side="right") - 1
    return (stretch >= 0) & (highs <= ends[stretch])

"""A mixing model's evidence and posterior in each pixel: Gauss-Newton steps, each restricted to the prior's walls."""

import math
from typing import NamedTuple

import numpy as np

from grca_cli.compiled.kernel import kernel, routine
from grca_cli.compiled.team import Team
from grca_cli.maths.cholesky import dot, factorise, solve
from grca_cli.maths.mixing import LINEAR, Mixing, add_scaled, mix, new_rows, set_scaled
from grca_cli.maths.noise import whiten_in_place
from grca_cli.maths.walls import Heights, new_heights, restrict
from grca_cli.model import Array

_MOST_STEPS = 10
_SETTLED = 0.05  # the squared length of a step, in posterior standard deviations, after which no other is taken


class Prior(NamedTuple):
    """Independent normals on the free parameters p, cut to walls @ p + offsets >= 0.

    If `summed` shares sum to 1, the last of them is not free. The first walls are the abundances.
    """

    summed: int
    centre: Array
    precision: Array
    walls: Array
    offsets: Array


class Posterior(NamedTuple):
    """Each (pixels, ...)."""

    evidence: Array  # the log, less the noise's normalising constant, which all models share
    parameters: Array  # the mean, as `mix` takes it
    variance: Array  # of each abundance
    fraction_variance: Array


class Scratch(NamedTuple):
    rows: Array
    spectrum: Array
    precision: Array  # the posterior's, and then its factor
    responses: Array  # (walls, free): how the parameters follow a push on each wall
    open_covariance: Array  # of the heights above the walls, were there no walls
    point: Array
    peak: Array
    start: Array
    heights: Heights


def positive_prior(materials: int, spreads: list[float]) -> Prior:
    size = len(spreads)
    return Prior(0, np.zeros(size), np.array(spreads) ** -2.0, np.eye(materials, size), np.zeros(materials))


def simplex_prior(shares: int, *extras: tuple[float, float, float, float]) -> Prior:
    """Nearly flat on the simplex. Each extra is (centre, spread, lowest, highest)."""
    free = shares - 1
    units = np.eye(free + len(extras))
    walls, offsets = [*units[:free], -units[:free].sum(axis=0)], [0.0] * free + [1.0]
    for unit, (_, _, lowest, highest) in zip(units[free:], extras, strict=True):
        walls += [unit, -unit]
        offsets += [-lowest, highest]
    centre, spreads = (
        [1 / shares] * free + [extra[0] for extra in extras],
        [1.0] * free + [extra[1] for extra in extras],
    )
    return Prior(shares, np.array(centre), np.array(spreads) ** -2.0, np.array(walls), np.array(offsets))


def infer(model: Mixing, prior: Prior, data: Array, noise_filter: Array, team: Team) -> Posterior:
    """`data` is (dimensions, pixels). `noise_filter` whitens it and the model; it has no bands if they are white."""
    count, free, walls = data.shape[1], len(prior.centre), len(prior.walls)
    posterior = Posterior(
        np.zeros(count), np.zeros((count, model.size)), *np.zeros((2, count, model.materials), np.float32)
    )

    def job(first: int, last: int) -> None:
        scratch = Scratch(
            rows=new_rows(model),
            spectrum=np.zeros(len(data)),
            precision=np.zeros((free, free)),
            responses=np.zeros((walls, free)),
            open_covariance=np.zeros((walls, walls)),
            point=np.zeros(free),
            peak=np.zeros(free),
            start=np.zeros(free),
            heights=new_heights(walls),
        )
        _infer_pixels(first, last, model, prior, data, noise_filter, posterior, scratch)

    team.run(job, count, grain=64)
    return posterior


@kernel
def _infer_pixels(
    first: int,
    last: int,
    model: Mixing,
    prior: Prior,
    data: Array,
    noise_filter: Array,
    result: Posterior,
    scratch: Scratch,
) -> None:
    free, point = len(prior.centre), scratch.point
    log_determinant = _curve(prior, scratch, False)
    set_scaled(scratch.peak, 1.0, prior.centre)
    # The prior's own mass follows as a posterior's would, given no data.
    log_prior_mass = _confine(prior, scratch) - (log_determinant + _penalty(prior, scratch.peak)) / 2
    set_scaled(scratch.start, 1.0, scratch.peak)
    for pixel in range(first, last):
        parameters, entropy = result.parameters[pixel], 0.0
        for index in range(len(data)):
            scratch.spectrum[index] = data[index, pixel]
        set_scaled(point, 1.0, scratch.start)
        for _ in range(1 if model.kind == LINEAR else _MOST_STEPS):
            _linearise(model, prior, parameters, noise_filter, scratch, 1 + free)
            if model.kind != LINEAR or pixel == first:
                log_determinant = _curve(prior, scratch, True)
            entropy, length = _advance(prior, scratch)
            if length < _SETTLED:
                break
        _linearise(model, prior, parameters, noise_filter, scratch, 1)
        misfit = dot(scratch.rows[0], scratch.rows[0])
        evidence = entropy - (misfit + log_determinant + _penalty(prior, point)) / 2 - log_prior_mass
        if math.isfinite(evidence) and _is_sound(scratch.heights, parameters):
            # Where the approximation is poor, evidence still cannot exceed the best likelihood.
            result.evidence[pixel] = min(evidence, free - misfit / 2)
            _spreads(scratch.heights, result.variance[pixel], result.fraction_variance[pixel])
        else:  # with no noise, a pixel far outside the walls can exhaust float64; other models then speak for it
            result.evidence[pixel] = -1e300
            parameters[:] = 0.0


@routine
def _is_sound(heights: Heights, parameters: Array) -> bool:
    for wall in range(len(heights.mean)):
        if not (heights.mean[wall] > -0.1 and abs(heights.covariance[wall, wall]) < 100):
            return False
    return dot(parameters, parameters) < 1e30


@routine
def _penalty(prior: Prior, point: Array) -> float:
    total = 0.0
    for index in range(len(point)):
        total += prior.precision[index] * (point[index] - prior.centre[index]) ** 2
    return total


@routine
def _linearise(
    model: Mixing, prior: Prior, parameters: Array, noise_filter: Array, scratch: Scratch, wanted: int
) -> None:
    """Expand the point into `parameters`. The first `wanted` rows become the white residual and its derivatives."""
    rows, last_share, remainder = scratch.rows, prior.summed - 1, 1.0
    for index in range(len(scratch.point)):
        parameters[index + (0 <= last_share <= index)] = scratch.point[index]
        remainder -= scratch.point[index] if index < last_share else 0.0
    if prior.summed:
        parameters[last_share] = remainder
    mix(model, parameters, rows)
    for band in range(rows.shape[1]):
        rows[0, band] = scratch.spectrum[band] - rows[0, band]
    for index in range(wanted - 1 if prior.summed else 0):
        if index < last_share:
            add_scaled(rows[1 + index], -1.0, rows[1 + last_share])
        else:
            set_scaled(rows[1 + index], 1.0, rows[2 + index])
    if noise_filter.shape[1]:
        whiten_in_place(noise_filter, rows, wanted)


@routine
def _curve(prior: Prior, scratch: Scratch, with_data: bool) -> float:
    """Factor the precision, carry it over to the heights, and return its log determinant."""
    free, precision, log_determinant = len(prior.centre), scratch.precision, 0.0
    for row in range(free):
        for column in range(row + 1):
            precision[row, column] = dot(scratch.rows[1 + row], scratch.rows[1 + column]) if with_data else 0.0
        precision[row, row] += prior.precision[row]
    factorise(precision, free)
    for row in range(free):
        log_determinant -= 2 * math.log(precision[row, row])
    for wall in range(len(prior.walls)):
        set_scaled(scratch.responses[wall], 1.0, prior.walls[wall])
        solve(precision, scratch.responses[wall], free)
        for other in range(wall + 1):
            covariance = dot(scratch.responses[wall], prior.walls[other])
            scratch.open_covariance[wall, other] = scratch.open_covariance[other, wall] = covariance
    return log_determinant


@routine
def _advance(prior: Prior, scratch: Scratch) -> tuple[float, float]:
    """Move the point to the linearised posterior's mean: (what `restrict` returns, the step's squared length)."""
    point, peak, free = scratch.point, scratch.peak, len(scratch.point)
    for row in range(free):
        peak[row] = dot(scratch.rows[1 + row], scratch.rows[0]) - prior.precision[row] * (
            point[row] - prior.centre[row]
        )
    solve(scratch.precision, peak, free)
    add_scaled(peak, 1.0, point)
    entropy, length = _confine(prior, scratch), 0.0
    for column in range(free):
        total = (peak[column] - point[column]) / scratch.precision[column, column]
        for row in range(column + 1, free):
            total += scratch.precision[row, column] * (peak[row] - point[row])
        length += total * total
    set_scaled(point, 1.0, peak)
    return entropy, length


@routine
def _confine(prior: Prior, scratch: Scratch) -> float:
    """Move the peak to the mean inside the walls."""
    heights = scratch.heights
    for wall in range(len(prior.walls)):
        heights.mean[wall] = dot(prior.walls[wall], scratch.peak) + prior.offsets[wall]
        set_scaled(heights.covariance[wall], 1.0, scratch.open_covariance[wall])
    entropy = restrict(heights)
    for wall in range(len(prior.walls)):
        add_scaled(
            scratch.peak, heights.shift[wall] - heights.precision[wall] * heights.mean[wall], scratch.responses[wall]
        )
    return entropy


@routine
def _spreads(heights: Heights, variance: Array, fraction_variance: Array) -> None:
    """The fractions' variances are to first order, and no more than a fraction can have."""
    materials, total, total_variance = len(variance), 1e-30, 0.0
    for row in range(materials):
        total += max(heights.mean[row], 0.0)
        heights.column[row] = 0.0
        for column in range(materials):
            heights.column[row] += heights.covariance[row, column]
        total_variance += heights.column[row]
    for row in range(materials):
        fraction, own = max(heights.mean[row], 0.0) / total, max(heights.covariance[row, row], 0.0)
        first_order = (own - 2 * fraction * heights.column[row] + fraction**2 * total_variance) / total**2
        variance[row], fraction_variance[row] = own, min(max(first_order, 0.0), 0.25)

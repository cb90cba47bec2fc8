"""The gamma Markov random field that links each pixel's scale s to its neighbours', through a weight w at each corner.

Corner k is the upper left corner of cell k. A corner's degree is the number of linked pixels that touch it; shapes in
proportion to it keep the rim of the image, and of a mask, from inflating s.
"""

import math
from typing import NamedTuple

import numpy as np

from grca_cli.compiled.functions import log
from grca_cli.compiled.kernel import inline, kernel
from grca_cli.compiled.lanes import WIDTH, Lanes, lanes, maximum, run_at, spread, where, zeros
from grca_cli.compiled.team import Team
from grca_cli.model import Array
from grca_cli.sampler.layout import Layout
from grca_cli.sampler.random import gamma

FIRST_SCALE, FIRST_SMOOTHNESS = 1e-2, 2.0
SMOOTHNESS_RANGE = (0.5, 20.0)
_GRAIN = 256  # blocks; fewer are done before another thread has woken


class Field(NamedTuple):
    stride: int
    pixel_starts: Array  # the first cell of each block of pixels
    corner_starts: Array
    linked: Array  # flat grids from here on: 1 for a pixel that is part of the field
    quarter_degrees: Array
    inverse_scales: Array  # 0 where no pixel is linked
    corner_weights: Array


def new_field(layout: Layout, linked: Array) -> Field:
    flags, degrees, stride = layout.grid(linked), layout.grid(0), layout.stride
    for distance in (0, 1, stride, stride + 1):
        degrees[distance:] += flags[: len(flags) - distance] / 4
    corner_starts = WIDTH * np.flatnonzero(degrees.reshape(-1, WIDTH).any(axis=1))
    return Field(stride, layout.starts, corner_starts, flags, degrees, layout.grid(0), layout.grid(0))


def set_scales(field: Field, scales: Array) -> None:
    blocks = field.pixel_starts // WIDTH
    field.inverse_scales.reshape(-1, WIDTH)[blocks] = field.linked.reshape(-1, WIDTH)[blocks] / scales


def stream_count(field: Field) -> int:
    return max(len(field.pixel_starts), len(field.corner_starts))


@inline
def _mean_of_four(cells: Array, start: int, stride: int) -> Lanes:
    upper = run_at(cells, start)[0] + run_at(cells, start + 1)[0]
    return 0.25 * (upper + run_at(cells, start + stride)[0] + run_at(cells, start + stride + 1)[0])


@inline
def prior_rate(field: Field, block: int, smoothness: float) -> Lanes:
    """The rate of the inverse-gamma prior on s. A pixel outside the field has a fixed one."""
    start = field.pixel_starts[block]
    around = _mean_of_four(field.corner_weights, start, field.stride)
    return smoothness * where(run_at(field.linked, start)[0] > 0.0, around, FIRST_SCALE)


@inline
def publish(field: Field, block: int, scale: Lanes) -> None:
    start = field.pixel_starts[block]
    run_at(field.inverse_scales, start)[0] = run_at(field.linked, start)[0] / scale


def draw_corners(field: Field, smoothness: float, streams: Array, team: Team) -> Array:
    """w ~ Gamma(smoothness degree / 4, rate = smoothness sum(1 / s) / 4). Returns each lane's part of the statistic."""
    parts = zeros(len(field.corner_starts))
    team.run(_draw_corners, len(parts), field, smoothness, streams, parts, grain=_GRAIN)
    return parts


@kernel
def _draw_corners(first: int, last: int, field: Field, smoothness: float, streams: Array, parts: Array) -> None:
    for block in range(first, last):
        start = field.corner_starts[block]
        quarter = run_at(field.quarter_degrees, start)[0]
        inverse = _mean_of_four(field.inverse_scales, start - field.stride - 1, field.stride)
        draw = gamma(smoothness * where(quarter > 0.0, quarter, 1.0), lanes(streams)[block])
        weight = where(quarter > 0.0, maximum(draw / (smoothness * inverse), 1e-30), 1.0)
        run_at(field.corner_weights, start)[0] = weight
        own = run_at(field.inverse_scales, start)[0]
        lanes(parts)[block] = quarter * log(weight) - weight * inverse + log(where(own > 0.0, own, 1.0))


@kernel
def _draw_prior_scales(first: int, last: int, field: Field, smoothness: float, streams: Array) -> None:
    for block in range(first, last):
        draw = maximum(gamma(spread(smoothness), lanes(streams)[block]), 1e-20)
        publish(field, block, maximum(prior_rate(field, block, smoothness) / draw, 1e-30))


def adapt_smoothness(
    field: Field, parts: Array, smoothness: float, iteration: int, streams: Array, team: Team
) -> float:
    """One step towards the smoothness of greatest marginal likelihood.

    The statistic U = sum(degree log(w) / 4) - sum over edges of w / (4 s) - sum(log s) is the derivative of the field's
    log density. Its excess over that of one sweep of the prior alone estimates the gradient. The step is taken on
    the logarithm and for each pixel: the paper's grows with the scene, and bounces between the bounds.
    """
    prior = field._replace(inverse_scales=field.inverse_scales.copy())
    team.run(_draw_prior_scales, len(field.pixel_starts), prior, smoothness, streams, grain=_GRAIN)
    prior = prior._replace(corner_weights=np.empty_like(field.corner_weights))
    excess = (parts - draw_corners(prior, smoothness, streams, team)).sum(dtype=np.float64)
    gain = 10 * max(1, iteration / 100) ** -0.75
    step = min(max(gain * smoothness * excess / float(field.linked.sum()), -0.3), 0.3)
    return min(max(smoothness * math.exp(step), SMOOTHNESS_RANGE[0]), SMOOTHNESS_RANGE[1])

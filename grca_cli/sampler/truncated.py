"""The fast move for a truncated normal: one slice step along each direction, with no rejection and no branch."""

import math

from grca_cli.compiled.functions import log
from grca_cli.compiled.kernel import inline, routine
from grca_cli.compiled.lanes import Lanes, prefetch, scratch, spread, triangle_row, where
from grca_cli.sampler.directions import Frames
from grca_cli.sampler.random import uniform

NEAREST_TO_WALL = 1e-15
_READ_AHEAD = 128  # entries; a large scene's directions stream from main memory
_LEAST_PRECISION = 1e-5  # any less is rounding error, and too little would overshoot


@inline
def slice_step(precision: Lanes, pull: Lanes, down: Lanes, up: Lanes, depth: Lanes, share: Lanes) -> Lanes:
    """The point `share` of the way across the slice of exp(pull t - precision t^2 / 2) that lies depth / 2 below t = 0.

    The walls are at -1 / down and -1 / up. The slice's ends are found as reciprocals too, free of cancellation.
    """
    span = abs(pull) + math.sqrt(pull * pull + depth * precision)
    far, near = precision / span, span * (1.0 / depth)
    down = max(down, where(pull < 0.0, far, near))
    up = max(-up, where(pull < 0.0, near, far))
    return (share * (up + down) - up) / (up * down)


@routine
def sweep(unknowns: Lanes, frames: Frames, block: int, excess: Lanes, walls: int, stream: Lanes) -> None:
    """Leave invariant the normal of precision F - diag(excess), with its first `walls` unknowns positive."""
    size = len(unknowns)
    directions, position, pulls = frames.directions[block], frames.position[block], frames.pull[block]
    ahead = min(len(directions), _READ_AHEAD)
    depths, shares = scratch(size), scratch(size)
    for row in range(size):
        depths[row], shares[row] = -2.0 * log(uniform(stream)), uniform(stream)
    for row in range(size):
        along, walled = triangle_row(directions, row), min(row + 1, walls)
        precision, pull, down, up = spread(1.0), pulls[row], spread(0.0), spread(0.0)
        for index in range(walled):
            prefetch(along, index + ahead)
            entry, value = along[index], unknowns[index]
            weighted, speed = excess[index] * entry, entry / value
            precision -= weighted * entry
            pull += weighted * value
            down, up = max(down, speed), min(up, speed)
        for index in range(walled, row + 1):
            prefetch(along, index + ahead)
            weighted = excess[index] * along[index]
            precision -= weighted * along[index]
            pull += weighted * unknowns[index]
        step = slice_step(max(precision, _LEAST_PRECISION), pull, down, up, depths[row], shares[row])
        for index in range(walled):
            unknowns[index] = max(unknowns[index] + step * along[index], NEAREST_TO_WALL)
        for index in range(walled, row + 1):
            unknowns[index] += step * along[index]
        for vector in (unknowns, position, pulls, frames.diagonal[block]):
            prefetch(vector, size + row)  # the next block's
        position[row] += step
        pulls[row] -= step

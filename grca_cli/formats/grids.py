"""Compare grids."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.map_info import grid_from_lines, header_lines
from grca_cli.model import Array, Grid, Window

_WAY_OUT = "Put it on the same grid, with gdalwarp or `rio warp --like`."
_TOLERANCE = 0.05  # pixels: headers round their coordinates


def _displacement(one: Grid, other: Grid) -> float:
    """How far apart the corners lie at most, in pixels."""
    if one.transform is None or other.transform is None:
        return 0.0
    a, b, c, d, e, f = (mine - theirs for mine, theirs in zip(one.transform, other.transform, strict=True))
    corners = ((col, row) for col in (0, one.cols) for row in (0, one.rows))
    distance = max(math.hypot(a * col + b * row + c, d * col + e * row + f) for col, row in corners)
    return distance / (math.hypot(one.transform[0], one.transform[3]) or 1)


def require_same_grid(path: Path, found: Grid, grid: Grid, what: str) -> None:
    """`found` is the grid of `path`. `what` names the owner of `grid` in the message, such as 'the cube'."""
    if (found.rows, found.cols) != (grid.rows, grid.cols):
        raise InputError(
            f"{path} has {found.rows} x {found.cols} pixels, but {what} has {grid.rows} x {grid.cols}. {_WAY_OUT}"
        )
    _require_same_crs(path, found, grid, what)
    if (distance := _displacement(grid, found)) > _TOLERANCE:
        raise InputError(f"{path} lies up to {distance:.3g} pixels away from {what} on the map. {_WAY_OUT}")


def _require_same_crs(path: Path, found: Grid, grid: Grid, what: str) -> None:
    if found.crs and grid.crs:
        from grca_cli.formats.gdal import crs_name, same_crs

        if not same_crs(found.crs, grid.crs):
            names = [crs_name(crs)[:60] for crs in (found.crs, grid.crs)]
            raise InputError(f"{path} has the CRS {names[0]}, but {what} has {names[1]}. {_WAY_OUT}")


def positions_in(path: Path, found: Grid, grid: Grid, what: str) -> Callable[[Window], tuple[Array, Array]] | None:
    """For a window of `grid`, the row and column of `found` under each pixel. None if they have one size."""
    if (found.rows, found.cols) == (grid.rows, grid.cols):
        return None
    _require_same_crs(path, found, grid, what)
    if found.transform and grid.transform:
        theirs, ours = (np.array([*terms, 0, 0, 1]).reshape(3, 3) for terms in (found.transform, grid.transform))
        matrix = np.linalg.lstsq(theirs[:2, :2], (ours - theirs * [0, 0, 1])[:2])[0]
    else:
        step = max(1, round(grid.rows / found.rows))
        matrix = np.eye(2, 3) / step
        if (-(-grid.rows // step), -(-grid.cols // step)) != (found.rows, found.cols):
            return None

    def positions(window: Window) -> tuple[Array, Array]:
        rows, cols = (axis + 0.5 for axis in np.ogrid[window.slices])
        across, down = (np.floor(a * cols + b * rows + c).astype(int) for a, b, c in matrix)
        return down, across

    for corner in (Window(row, col, 1, 1) for row in (0, grid.rows - 1) for col in (0, grid.cols - 1)):
        row, col = positions(corner)
        if not (0 <= row.item() < found.rows and 0 <= col.item() < found.cols):
            raise InputError(f"{path} does not cover all of {what}. {_WAY_OUT}")
    return positions


def check_format(grid: Grid, format: str) -> None:
    if format != "envi" or grid.transform is None:
        return
    stored = grid_from_lines(Path("The grid"), header_lines(grid), grid.rows, grid.cols)
    if stored.transform is None or _displacement(grid, stored) > _TOLERANCE / 10:
        raise InputError(
            "An ENVI header cannot hold this cube's grid, which is sheared, mirrored, or rotated with pixels that are "
            "not square. Use --format gtiff."
        )

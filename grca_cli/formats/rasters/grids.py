"""Compare grids."""

import math
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.map_info import grid_from_lines, header_lines
from grca_cli.formats.rasters.reading import Raster
from grca_cli.model import Grid

_TOLERANCE = 0.05  # pixels: headers round their coordinates


def _displacement(one: Grid, other: Grid) -> float:
    """How far apart the corners lie at most, in pixels."""
    if one.transform is None or other.transform is None:
        return 0.0
    a, b, c, d, e, f = (mine - theirs for mine, theirs in zip(one.transform, other.transform, strict=True))
    corners = ((col, row) for col in (0, one.cols) for row in (0, one.rows))
    distance = max(math.hypot(a * col + b * row + c, d * col + e * row + f) for col, row in corners)
    return distance / (math.hypot(one.transform[0], one.transform[3]) or 1)


def require_same_grid(raster: Raster, grid: Grid, what: str) -> None:
    """`what` names the owner of `grid` in the message, such as 'the cube'."""
    found, way_out = raster.grid, "Put it on the same grid, with gdalwarp or `rio warp --like`."
    if (found.rows, found.cols) != (grid.rows, grid.cols):
        raise InputError(
            f"{raster.path} has {found.rows} x {found.cols} pixels, but {what} has {grid.rows} x {grid.cols}. {way_out}"
        )
    if found.crs and grid.crs:
        from grca_cli.formats.gdal import crs_name, same_crs

        if not same_crs(found.crs, grid.crs):
            names = [crs_name(crs)[:60] for crs in (found.crs, grid.crs)]
            raise InputError(f"{raster.path} has the CRS {names[0]}, but {what} has {names[1]}. {way_out}")
    if (distance := _displacement(grid, found)) > _TOLERANCE:
        raise InputError(f"{raster.path} lies up to {distance:.3g} pixels away from {what} on the map. {way_out}")


def check_format(grid: Grid, format: str) -> None:
    if format != "envi" or grid.transform is None:
        return
    stored = grid_from_lines(Path("The grid"), header_lines(grid), grid.rows, grid.cols)
    if stored.transform is None or _displacement(grid, stored) > _TOLERANCE / 10:
        raise InputError(
            "An ENVI header cannot hold this cube's grid, which is sheared, mirrored, or rotated with pixels that are "
            "not square. Use --format gtiff."
        )

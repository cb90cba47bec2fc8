"""The size of pixels on the ground."""

from collections.abc import Callable

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform

from grca_cli.formats import gdal
from grca_cli.model import Array, Grid, Window

_DISTORTION = 0.01  # up to which a projection's own areas are taken, as a cadastre or a GIS takes them
_SPACING = 20_000  # metres between the pixels that are measured; interpolating over it is right to a millionth
_BODY = ("datum", "ellps", "a", "b", "rf", "R")
_MIDDLES = np.array([[0.5, -0.5, 0, 0], [0, 0, 0.5, -0.5]])  # of the sides of a pixel, from its centre


def _sides(grid: Grid, rows: Array, cols: Array) -> tuple[Array, Array]:
    """In metres, (3, rows, cols) lines down and across pixels: in space, where no pole or date line matters."""
    a, b, c, d, e, f = grid.transform or ()
    down, along = np.add(np.meshgrid(rows, cols, indexing="ij"), 0.5)[:, None] + _MIDDLES[:, :, None, None]
    x, y = (a * along + b * down + c).ravel(), (d * along + e * down + f).ravel()
    with gdal.session():
        crs = CRS.from_wkt(grid.crs)
        terms, unit = crs.to_dict(), crs.units_factor[1]
        if body := {key: terms[key] for key in _BODY if key in terms}:
            # Web Mercator says a sphere, and holds the coordinates of WGS 84.
            space = {"proj": "geocent"} | ({"datum": "WGS84"} if terms.get("nadgrids") == "@null" else body)
            y = np.clip(y, -np.pi / 2 / unit, np.pi / 2 / unit) if crs.is_geographic else y
            points = np.reshape(transform(crs, CRS.from_dict(space), x, y, 0 * x), (3, *down.shape))
        else:  # a local frame
            points = unit * np.reshape([x, y, 0 * x], (3, *down.shape))
    return points[:, 0] - points[:, 1], points[:, 2] - points[:, 3]


def _areas(grid: Grid, rows: Array, cols: Array) -> Array:
    return np.asarray(np.linalg.norm(np.cross(*_sides(grid, rows, cols), axis=0), axis=0))


def pixel_shape(grid: Grid) -> tuple[float, float] | None:
    """The height and width of the middle pixel, in metres. None if the grid is not on a map."""
    if pixel_areas(grid) is None:
        return None
    down, across = _sides(grid, np.array([grid.rows // 2]), np.array([grid.cols // 2]))
    return float(np.linalg.norm(down)), float(np.linalg.norm(across))


def pixel_areas(grid: Grid) -> Callable[[Window], Array] | None:
    """For a window, the square metres of each pixel, row by row. None if the grid is not on a map."""
    if not (grid.transform and grid.crs):
        return None
    (a, b, _, d, e, _), spread = grid.transform, np.array([1, 3, 5]) / 6
    with gdal.session():
        nominal = abs(a * e - b * d) * CRS.from_wkt(grid.crs).units_factor[1] ** 2
    try:
        sample = _areas(grid, spread * grid.rows - 0.5, spread * grid.cols - 0.5)
    except Exception:  # rasterio's errors have no common base; such coordinates are not of this CRS
        return None
    if np.allclose(sample, nominal, rtol=_DISTORTION, atol=0):
        return lambda window: np.full(window.height * window.width, nominal)
    if not sample.max() > 0:
        return None

    def areas(window: Window) -> Array:
        step = max(1, int(_SPACING / np.sqrt(sample.max())))
        every = [np.arange(part.start, part.stop) for part in window.slices]
        nodes = [np.unique(np.r_[axis[::step], axis[-1]]) for axis in every]
        down, along = (
            np.array([np.interp(axis, known, unit) for unit in np.eye(len(known))])
            for axis, known in zip(every, nodes, strict=True)
        )
        return np.asarray(down.T @ _areas(grid, *nodes) @ along).ravel()

    return areas

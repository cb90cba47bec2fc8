"""Read masks, truths, classes and our own maps."""

from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats import grids
from grca_cli.formats.containers import identify
from grca_cli.formats.cubes import open_cube
from grca_cli.formats.cubes.base import is_missing
from grca_cli.model import Array, Grid, Window


class Raster:
    def __init__(self, path: Path) -> None:
        if identify(path).container in ("matlab", "hdf5"):
            raise InputError(f"{path} is not a GeoTIFF or an ENVI image, which a map must be. Convert it.")
        self.path = path
        self._cube = open_cube(path)

    @property
    def grid(self) -> Grid:
        return self._cube.info.grid

    @cached_property
    def names(self) -> tuple[str | None, ...]:
        names, count = self._cube.band_names(), self._cube.shape[0]
        if len(names) != count:
            return (None,) * count
        # GDAL calls the unnamed bands of an ENVI file 'Band 1', 'Band 2' and so on.
        numbered = self._cube.info.format == "ENVI" and all(name == f"Band {n}" for n, name in enumerate(names, 1))
        return tuple(name if name and not numbered else None for name in names)

    def read(self, window: Window) -> Array:
        """(bands, height, width) with NaN for nodata, after the file's gains, offsets and scale."""
        info = self._cube.info
        stored = self._cube.read(window, range(info.bands))
        missing = is_missing(stored, info.nodata)
        values = stored.astype(np.promote_types(stored.dtype, np.float32), copy=False)
        if (footprint := self._cube.footprint(window)) is not None:
            missing |= ~footprint
        values[missing] = np.nan
        if info.gains is not None:
            values = values * info.gains[:, None, None]
        if info.offsets is not None:
            values = values + info.offsets[:, None, None]
        return values if info.scale in (None, 1) else values / np.float64(info.scale)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def close(self) -> None:
        self._cube.close()


def require_same_grid(raster: Raster, grid: Grid, what: str) -> None:
    grids.require_same_grid(raster.path, raster.grid, grid, what)


def open_raster(path: Path) -> Raster:
    return Raster(path)

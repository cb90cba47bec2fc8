"""Which pixels of a cube a mask keeps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.cubes import open_cube
from grca_cli.formats.cubes.base import is_missing
from grca_cli.formats.grids import positions_in, require_same_grid
from grca_cli.formats.rasters.reading import Raster
from grca_cli.model import Array, Grid, Window


class Meaning(NamedTuple):
    """Of a mask's values. With none given, all but zero keep a pixel."""

    keep: tuple[int, ...] = ()
    drop: tuple[int, ...] = ()
    drop_bits: tuple[int, ...] = ()

    def keeps(self, values: Array) -> Array:
        if not any(self):
            return values != 0
        kept = np.isin(values, self.keep) if self.keep else np.ones(values.shape, bool)
        if self.drop_bits:
            kept &= values.astype(np.int64) & sum(1 << bit for bit in self.drop_bits) == 0
        return kept & ~np.isin(values, self.drop)


class Mask(Raster):
    """One band of values, or EMIT's bands of named flags. `owner` names the cube, which has `grid`, in messages."""

    def __init__(self, path: Path, grid: Grid, owner: str, meaning: Meaning) -> None:
        self.path, self._cube, self.meaning = path, open_cube(path), meaning
        self.is_costly = self._cube.is_costly
        names = [(name or "").lower() for name in self.names]
        self.flags = {name: band for band, name in enumerate(names) if name.endswith("flag") and len(names) > 1}
        if len(names) > 1 and (any(meaning) or not self.flags):
            raise InputError(f"{path} has {len(names)} bands, but a mask has one. Pick it with `gdal_translate -b`.")
        self._positions = positions_in(path, self.grid, grid, owner) if any(meaning) else None
        if self._positions is None:
            require_same_grid(path, self.grid, grid, owner)

    def keeps(self, window: Window) -> Array:
        """`window` is counted in the cube's grid."""
        if self._positions is None:
            return self._keeps(window)
        rows, cols = self._positions(window)
        box = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
        return self._keeps(box)[rows - box.row, cols - box.col]

    def values(self, window: Window) -> np.ma.MaskedArray:
        """As stored, in the mask's own grid. Masked where it has no value; a nodata of zero stays a value."""
        stored = self._cube.read(window, range(self._cube.shape[0]))
        missing = is_missing(stored, self._cube.info.nodata or None)
        if (footprint := self._cube.footprint(window)) is not None:
            missing |= ~footprint
        return np.ma.array(np.where(missing, 0, stored), mask=missing)

    def _keeps(self, window: Window) -> Array:
        values = self.values(window)
        stored, known = np.ma.getdata(values), ~np.ma.getmaskarray(values)
        if not self.flags:
            return self.meaning.keeps(stored[0]) & known[0]
        raised = {name: stored[band] > 0 for name, band in self.flags.items()}
        # Water is a material like any other, though the aggregate flag counts it.
        water = raised.pop("water flag", np.zeros(known.shape[1:], bool))
        spoilt = [flag & ~water if name.startswith("aggregate") else flag for name, flag in raised.items()]
        return known[min(self.flags.values())] & ~np.any(spoilt, axis=0)

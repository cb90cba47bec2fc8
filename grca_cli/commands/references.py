"""Rasters that go with a scene: truths, classes and regions."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.rasters import Raster, open_raster, require_same_grid, stored_name
from grca_cli.model import Array, Grid, Window
from grca_cli.wording import some

log = logging.getLogger(__name__)
_MOST_ZONES = 10_000


@dataclass(frozen=True)
class Reference:
    raster: Raster
    origin: tuple[int, int] = (0, 0)  # where the scene starts in the raster

    def read(self, window: Window) -> Array:
        """Float64 (bands, pixels)."""
        return (
            self.raster.read(window.shifted(*self.origin)).reshape(-1, window.height * window.width).astype(np.float64)
        )

    def zones(self, window: Window, seen: set[str]) -> Iterator[tuple[list[str], Array]]:
        """(names, each pixel's place among them, or their number for none). One band holds labels; several bands are a
        mask each, and may overlap. `seen` collects the names."""
        values = self.read(window)
        labels = np.unique(values[np.isfinite(values)])
        if len(broken := labels[labels != labels.round()]):
            raise InputError(f"{self.raster.path} holds {broken[0]:g}. Give labels or masks, which are whole numbers.")
        if len(values) > 1:
            for index, (name, mask) in enumerate(zip(self.raster.names, values, strict=True)):
                yield [name or str(index + 1)], np.where(abs(mask) > 0, 0, 1)
            return
        names = [str(int(label)) for label in labels]
        seen.update(names)
        if len(seen) > _MOST_ZONES:
            raise InputError(f"{self.raster.path} has over {_MOST_ZONES:,} labels. Give a raster of classes or zones.")
        yield names, np.searchsorted(labels, np.where(np.isfinite(values[0]), values[0], np.inf))

    def in_order(self, zones: list[str]) -> list[str]:
        return zones if len(self.raster.names) > 1 else sorted(zones, key=int)

    def bands_of(self, materials: list[str]) -> list[int]:
        """By name, or by order if the bands have no names."""
        path, found = self.raster.path, self.raster.names
        if not any(found):
            if len(found) != len(materials):
                raise InputError(
                    f"{path} has {len(found)} unnamed bands, but the run has {len(materials)} materials. "
                    f"Give it a band for each, named {some(materials)}."
                )
            log.warning(f"The bands of {path} have no names. They are taken in the order {some(materials)}.")
            return list(range(len(materials)))
        for spelling in (str, lambda name: stored_name(name, "envi").casefold()):
            names, wanted = [spelling(name or "") for name in found], [spelling(name) for name in materials]
            if all(names.count(name) == wanted.count(name) == 1 for name in wanted):
                return [names.index(name) for name in wanted]
        raise InputError(
            f"The bands of {path} are named {some(found)}, but the run's materials are {some(materials)}. "
            "Name one band after each material."
        )


@contextmanager
def open_reference(path: Path, grid: Grid, in_cube: Window, what: str) -> Iterator[Reference]:
    """A raster on `grid`, or on the whole cube's if `grid` is a window. `in_cube` is the cube, counted in `grid`."""
    with open_raster(path) as raster:
        whole = (raster.grid.rows, raster.grid.cols) == (in_cube.height, in_cube.width)
        require_same_grid(raster, grid.cropped(in_cube) if whole else grid, what)
        yield Reference(raster, (-in_cube.row, -in_cube.col) if whole else (0, 0))

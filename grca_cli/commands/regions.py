"""`endmembers --regions`: the mean spectrum of each region."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grca_cli.commands.references import open_reference
from grca_cli.errors import InputError
from grca_cli.inputs.source import Source
from grca_cli.model import Array
from grca_cli.settings import LARGEST_DEFAULT_TILE

log = logging.getLogger(__name__)
_FILL = 50.0  # reflectance; no surface comes near it


class Extracted(NamedTuple):
    names: list[str]
    spectra: Array  # (bands, count)
    places: Array  # (count, 2): row and column in the source's grid
    pixels: list[int]  # averaged for each


def region_means(source: Source, path: Path) -> Extracted:
    """The user chose these pixels, so only fill is passed over."""
    cube = source.info.grid.whole.within(source.window)
    sums: dict[str, Array] = defaultdict(lambda: np.zeros(3 + len(source.bands)))  # of 1, row, column and spectrum
    with open_reference(path, source.grid, cube, "the cube") as regions:
        labelled, seen = len(regions.raster.names) == 1, set[str]()
        for window in source.grid.whole.split(LARGEST_DEFAULT_TILE):
            patch = source.read(window)
            patch = patch.only(patch.spectra.any(axis=0) & (abs(patch.spectra).max(axis=0) < _FILL))
            places = np.argwhere(patch.valid) + window[:2]
            for names, member in regions.zones(window, seen):
                for index, name in enumerate(names):
                    if (inside := member[patch.valid.ravel()] == index).any() and not (labelled and name == "0"):
                        sums[name] += np.r_[
                            inside.sum(), places[inside].sum(axis=0), patch.spectra[:, inside].sum(axis=1, dtype=float)
                        ]
        names = regions.in_order(list(sums))
    if not names:
        raise InputError(f"{path} labels no valid pixel of the cube. Label regions with whole numbers other than 0.")
    if empty := sorted(seen - {"0", *names}):
        log.warning(f"These regions of {path} hold no valid pixel, and are left out: {', '.join(empty[:20])}.")
    totals = np.array([sums[name] for name in names])
    means = totals / totals[:, :1]
    names = [f"region_{name}" if labelled else name for name in names]
    return Extracted(names, means[:, 3:].T, means[:, 1:3].round(1), totals[:, 0].astype(int).tolist())

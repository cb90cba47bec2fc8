"""Translate between grids and ENVI's `map info`, by showing GDAL a one-pixel file in memory: it knows every datum."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

from grca_cli.errors import InputError
from grca_cli.formats.headers import Header
from grca_cli.model import Grid

_KEYS = ("map info", "projection info", "coordinate system string")
_ONE_PIXEL = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\nbyte order = 0\n"


@contextmanager
def _pair(header_text: str) -> Iterator[tuple[str, Any]]:
    from rasterio.io import MemoryFile

    folder = uuid4().hex
    with (
        MemoryFile(dirname=folder, filename="grid.img") as data,
        MemoryFile(dirname=folder, filename="grid.hdr") as header,
    ):
        data.write(b"\0\0")
        header.write(header_text.encode("ascii", "replace"))
        yield data.name, header


def grid_from_lines(path: Path, lines: str, rows: int, cols: int) -> Grid:
    from grca_cli.formats import gdal

    with (
        gdal.decoding(path, GDAL_PAM_ENABLED="NO"),
        _pair(_ONE_PIXEL + lines) as (name, _),
        gdal.open_dataset(name, driver="ENVI") as dataset,
    ):
        grid = gdal.grid_of(dataset)
    unplaced = grid.crs is None or grid.crs.startswith(("LOCAL_CS", "ENGCRS"))
    return replace(grid, rows=rows, cols=cols, crs=None if unplaced else grid.crs)


def grid_from_header(header: Header, rows: int, cols: int) -> Grid:
    if not header.text("map info"):
        return Grid(rows, cols)
    try:
        *_, width, height = terms = [float(item) for item in header.items("map info")[1:7]]
    except ValueError:
        terms, width, height = [], 0, 0
    if len(terms) < 6 or not (width and height):
        raise InputError(
            f"{header.path} has a 'map info' without its six numbers (reference pixel, position, pixel size). "
            "Correct or remove that line."
        )
    lines = "".join(f"{key} = {{{' '.join(header.text(key).split())}}}\n" for key in _KEYS if header.text(key))
    return grid_from_lines(header.path, lines, rows, cols)


def header_lines(grid: Grid) -> str:
    """The lines of an ENVI header that place `grid`."""
    if grid.transform is None and grid.crs is None:
        return ""
    from grca_cli.formats import gdal

    with gdal.session(GDAL_PAM_ENABLED="NO"), _pair(_ONE_PIXEL) as (name, header):
        with gdal.open_dataset(name, "r+", driver="ENVI") as dataset:
            for key, value in gdal.placement(grid).items():
                if value is not None:
                    setattr(dataset, key, value)
        text = bytes(header.getbuffer()).decode("utf-8", "replace")
    return "".join(f"{line}\n" for line in text.split("\n") if line.startswith(_KEYS))

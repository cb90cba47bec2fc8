"""Call rasterio quietly, and with our errors."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote_to_bytes

import rasterio

from grca_cli.formats import text
from grca_cli.model import Grid

_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_opening = threading.Lock()
os.register_at_fork(before=_opening.acquire, after_in_parent=_opening.release, after_in_child=_opening.release)


@contextmanager
def session(**options: str) -> Iterator[None]:
    """Within this, GDAL's messages go to logging and not to standard error."""
    with rasterio.Env(**options):
        yield


def _open_quoted(name: str, mode: str = "rb") -> IO[Any]:
    return Path(os.fsdecode(unquote_to_bytes(name))).open(mode)


def open_dataset(path: Path | str, mode: str = "r", **profile: Any) -> Any:
    options = {}
    if any("\ud800" <= letter <= "\udfff" for letter in str(path)):  # GDAL takes only names in UTF-8
        path, profile = quote(os.fsencode(path)), profile | {"opener": _open_quoted}
        options["GTIFF_DIRECT_IO"] = "NO"  # which an opener cannot serve
    # The filters of warnings belong to the process, so threads take turns.
    with _opening, warnings.catch_warnings(), session(**options):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


@contextmanager
def decoding(path: Path, **options: str) -> Iterator[None]:
    with text.decoding(path), session(**options):
        yield


def grid_of(dataset: Any) -> Grid:
    transform = tuple(float(term) + 0.0 for term in tuple(dataset.transform)[:6])
    placed = transform != _IDENTITY and all(abs(term) < 1e30 for term in transform)
    crs = dataset.crs.to_wkt() if dataset.crs else None
    return Grid(dataset.height, dataset.width, transform if placed else None, crs)


def placement(grid: Grid) -> dict[str, Any]:
    """The keywords that put a new dataset on `grid`."""
    return {"crs": grid.crs, "transform": None if grid.transform is None else rasterio.Affine(*grid.transform)}


def crs_wkt(given: int | str) -> str:
    """From an EPSG code, or from WKT of any dialect."""
    with session():
        crs = rasterio.crs.CRS.from_epsg(given) if isinstance(given, int) else rasterio.crs.CRS.from_wkt(given)
        return str(crs.to_wkt())


def crs_name(wkt: str) -> str:
    """'EPSG:n' where there is such a code, else the WKT."""
    with session():
        code = rasterio.crs.CRS.from_wkt(wkt).to_epsg()
    return f"EPSG:{code}" if code else wkt


def same_crs(first: str, second: str) -> bool:
    if first == second:
        return True
    with session():
        one, other = (rasterio.crs.CRS.from_wkt(wkt) for wkt in (first, second))
        # ESRI's WKT names things differently, so compare the parameters too.
        return bool(one == other or (one.to_dict() and one.to_dict() == other.to_dict())) or (
            crs_name(first) == crs_name(second)
        )

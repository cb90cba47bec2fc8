"""The settings that say how to read a cube and a library."""

from dataclasses import dataclass
from pathlib import Path

from grca_cli.settings import parsers as parse
from grca_cli.settings.fields import setting

_POSITIVE = parse.number(1e-30, 1e30)


@dataclass(frozen=True)
class CubeSettings:
    """How to read a cube."""

    scale: float | None = setting(
        None, _POSITIVE, "X", "The cube's stored value that means reflectance 1. [default: from the file]"
    )
    nodata: float | None = setting(None, parse.any_number, "X", "The cube's stored value that means missing.")
    bad_bands: tuple[int, ...] = setting((), parse.band_numbers, "1-4,103", "More bands to leave out, counted from 1.")
    wavelength_file: Path | None = setting(None, parse.path, "FILE", "The cube's wavelengths, one for each band.")
    keep_wavelengths: tuple[tuple[float, float], ...] = setting(
        (), parse.wavelength_ranges, "400-1340,1460-1790", "Use only these ranges, in nm."
    )
    mask: Path | None = setting(None, parse.path, "RASTER", "Use only the pixels where this raster is not zero.")
    window: tuple[int, int, int, int] | None = setting(
        None, parse.window, "ROW,COL,HEIGHT,WIDTH", "Use only this part of the cube, counted from 0."
    )


@dataclass(frozen=True)
class LibrarySettings:
    """How to read a library."""

    material: tuple[str, ...] = setting(
        (), str, "NAME", "Use this spectrum or class. Repeat it in the order you want the bands.", repeats=True
    )
    group_by: str | None = setting(None, str, "COLUMN", "The column that names each spectrum's class.")
    library_classes: Path | None = setting(None, parse.path, "CSV", "A table of classes, a row for each spectrum.")
    library_scale: float | None = setting(
        None, _POSITIVE, "X", "The library's stored value that means reflectance 1. [default: from the file]"
    )

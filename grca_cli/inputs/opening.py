"""What the settings and a cube's own metadata say about its bands and pixels, before any is read."""

from dataclasses import replace
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.cubes import Cube, open_cube
from grca_cli.formats.rasters import open_raster, require_same_grid
from grca_cli.formats.wavelength_file import read_wavelength_file
from grca_cli.inputs.source import Source
from grca_cli.model import CubeInfo, Window
from grca_cli.settings import CubeSettings


def open_source(origin: Path | Cube, settings: CubeSettings) -> Source:
    with open_cube(origin) if isinstance(origin, Path) else origin as cube:
        info = cube.info
    if settings.wavelength_file is not None:
        wavelengths, widths, notices = read_wavelength_file(settings.wavelength_file, info.bands)
        kept = tuple(notice for notice in info.notices if notice.code != "wavelength_units")
        info = replace(info, wavelengths=wavelengths, widths=widths, notices=kept + notices)
    source = Source(
        info,
        origin.absolute() if isinstance(origin, Path) else origin,
        _window(info, settings),
        tuple(range(info.bands)),
        nodata=_nodata(info, settings),
        mask=_mask(info, settings),
        notices=info.notices,
    )
    source = source.without("flagged", info.bad_bands).without("requested", _requested_bands(info, settings))
    return source.without("outside_ranges", _bands_outside(info, settings))


def _window(info: CubeInfo, settings: CubeSettings) -> Window:
    window = info.grid.whole if settings.window is None else Window(*settings.window)
    if window.clipped(info.grid.whole) != window:
        raise InputError(
            f"--window {','.join(map(str, window))} reaches outside {info.path}, which has {info.grid.rows} rows and "
            f"{info.grid.cols} columns. Give ROW,COL,HEIGHT,WIDTH, counted from 0."
        )
    return window


def _nodata(info: CubeInfo, settings: CubeSettings) -> tuple[float, ...]:
    """--nodata adds to the file's value, but replaces a 0, which may be a real reflectance."""
    stated = None if settings.nodata is not None and info.nodata == 0 else info.nodata
    return tuple(dict.fromkeys(value for value in (settings.nodata, stated) if value is not None))


def _mask(info: CubeInfo, settings: CubeSettings) -> Path | None:
    if settings.mask is None:
        return None
    with open_raster(settings.mask) as mask:
        require_same_grid(mask, info.grid, str(info.path))
        if len(mask.names) != 1:
            raise InputError(
                f"{settings.mask} has {len(mask.names)} bands, but a mask has one. Pick it with `gdal_translate -b`."
            )
    return settings.mask.absolute()


def _requested_bands(info: CubeInfo, settings: CubeSettings) -> list[int]:
    if max(settings.bad_bands, default=0) > info.bands:
        raise InputError(
            f"--bad-bands names band {max(settings.bad_bands)}, but {info.path} has {info.bands}. "
            "Give band numbers counted from 1, or use --keep-wavelengths for nanometres."
        )
    return [band - 1 for band in settings.bad_bands]


def _bands_outside(info: CubeInfo, settings: CubeSettings) -> list[int]:
    if not settings.keep_wavelengths:
        return []
    if info.wavelengths is None:
        raise InputError(f"--keep-wavelengths needs wavelengths, but {info.path} has none. Give --wavelength-file.")
    outside = [
        band
        for band, wavelength in enumerate(info.wavelengths)
        if not any(low <= wavelength <= high for low, high in settings.keep_wavelengths)
    ]
    if len(outside) == info.bands:
        raise InputError(
            f"--keep-wavelengths keeps no band of {info.path}, which runs from {info.wavelengths.min():g} to "
            f"{info.wavelengths.max():g} nm. Give ranges in nanometres."
        )
    return outside

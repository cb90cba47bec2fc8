"""Libraries that a caller holds in Python: arrays, data frames, xarray's arrays and the libraries of `spectral`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.cubes.envi import describe_bands
from grca_cli.formats.cubes.tags import fitting
from grca_cli.formats.headers import Header
from grca_cli.formats.labels import as_fields, band_fields, bands_last, is_a, named_bands
from grca_cli.formats.libraries.spectra import Spectra
from grca_cli.formats.libraries.table import parse_table
from grca_cli.model import Grid

_NAME = Path("endmembers")  # in messages
_SHORTEST = 200  # nm


def spectra_of(given: Any) -> list[Spectra]:
    """Those of a bare (bands, materials) array have the format 'array'."""
    if is_a(given, "pandas", "DataFrame") and not all(is_a(axis, "pandas", "RangeIndex") for axis in given.axes):
        # As text, so that it may have any layout that a file may.
        has_index = given.index.name is not None or not _counts_rows(given)
        table = given.add_prefix("material_") if is_a(given.columns, "pandas", "RangeIndex") else given
        return parse_table(_NAME, table.to_csv(index=has_index))
    if is_a(given, "xarray", "DataArray"):
        array = bands_last(given, "The library", 2)
        labels = {
            str(name): tuple(map(str, coord.values))
            for name, coord in array.coords.items()
            if coord.ndim == 1 and coord.dims != array.dims[-1:]
        }
        names = labels.get(array.dims[0]) or next(iter(labels.values()), ())
        return [replace(_labelled(array.values.T, names, band_fields(array)), columns=labels)]
    if is_a(given, "spectral.io.envi", "SpectralLibrary"):
        fields = as_fields({**given.metadata, "wavelength": given.bands.centers})
        return [_labelled(given.spectra.T, given.names, fields)]
    return [_bare(given)]


def _counts_rows(table: Any) -> bool:
    """Whether the index is pandas's own, or what a selection of rows has left of it."""
    has_labels = any(dtype.kind not in "iuf" for dtype in table.dtypes)
    return bool(table.index.dtype.kind == "i" and (has_labels or table.index.min() < _SHORTEST))


def _bare(given: Any) -> Spectra:
    try:
        values = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise InputError("The endmembers are not all numbers. Give an array, a labelled table or a path.") from None
    if values.ndim != 2 or not values.size:
        raise InputError(f"The endmembers have the shape {values.shape}. Give (bands, materials).")
    return Spectra(_NAME, "array", tuple(f"material_{index + 1}" for index in range(values.shape[1])), values)


def _labelled(values: Any, names: Any, fields: dict[str, str]) -> Spectra:
    bare = _bare(values)
    header = Header(_NAME, fitting(fields, count := len(bare.values)))
    info = describe_bands(header, _NAME, "labelled array", Grid(1, 1), count)
    is_bad = np.isin(np.arange(count), info.bad_bands)[:, None] | (bare.values == info.nodata)
    return Spectra(
        _NAME,
        info.format,
        tuple(names) or bare.names,
        np.where(is_bad, np.nan, bare.values),
        info.wavelengths,
        info.scale,
        notices=info.notices,
        band_names=() if info.wavelengths is not None else named_bands(header, count),
    )

"""Read the spectra of a library file in any format, told by its content."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.files import header_beside, identify, usgs_title
from grca_cli.formats.headers import read_header
from grca_cli.formats.libraries.ecostress import is_ecostress, read_ecostress
from grca_cli.formats.libraries.envi import read_envi_library
from grca_cli.formats.libraries.plot import is_plot_file, read_plot_file
from grca_cli.formats.libraries.spectra import Spectra
from grca_cli.formats.libraries.table import read_table
from grca_cli.formats.libraries.usgs import read_usgs
from grca_cli.formats.text import first_bytes, read_text

__all__ = ["Spectra", "read_spectra", "with_gaps"]

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOWEST_VALUE = -999.0  # this, -9999, -32768 and the USGS's -1.23e34 all mark gaps


def read_spectra(path: Path) -> Spectra:
    container, data, header = identify(path)
    if container == "envi" and header is not None:
        spectra = read_envi_library(path, data, header)
    elif container == "matlab":
        from grca_cli.formats.libraries.matlab import read_matlab_library

        spectra = read_matlab_library(path)
    elif container != "other":
        raise InputError(f"{path} is an image, not a spectral library. `grca endmembers` extracts spectra from one.")
    else:
        spectra = _read_text_library(path)
    return with_gaps(spectra)


def with_gaps(spectra: Spectra) -> Spectra:
    usable = (spectra.values > _LOWEST_VALUE) & (spectra.values <= 1e30)
    return replace(spectra, values=np.where(usable, spectra.values, np.nan))


def _read_text_library(path: Path) -> Spectra:
    if first_bytes(path).startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV, or unpack the archive.")
    if path.suffix.lower() == ".sli" and b"\0" in first_bytes(path):
        raise InputError(f"{path} has no header beside it. Put {path.stem}.hdr in the same folder.")
    text = read_text(path, limits.TEXT_LIBRARY_BYTES, "a table of spectra")
    if is_plot_file(text):
        return read_plot_file(path, text)
    if usgs_title(path):
        return read_usgs(path, text)
    if is_ecostress(text):
        return read_ecostress(path, text)
    header = header_beside(path)
    described = read_header(header) if header is not None and path.suffix.lower() == ".csv" else None
    if described is not None and described.is_library and _lacks_spectra(path, text, described.number("samples")):
        raise InputError(
            f"{path} holds the classes of a library, not its spectra. Name {identify(described.path)[1]} instead: "
            "--group-by finds this table beside it."
        )
    return read_table(path, text)


def _lacks_spectra(path: Path, text: str, bands: float | None) -> bool:
    try:
        return len(read_table(path, text).values) != bands
    except InputError:
        return True

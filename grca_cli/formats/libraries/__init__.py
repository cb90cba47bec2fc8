"""Read the spectra of a library file in any format, told by its content."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.containers import header_beside, identify
from grca_cli.formats.headers import read_header
from grca_cli.formats.kinds import LIBRARIES, TABLE, first_fit
from grca_cli.formats.libraries.spectra import Spectra
from grca_cli.formats.text import first_bytes, first_words

__all__ = ["Spectra", "read_sets", "read_spectra", "with_gaps"]

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LOWEST_VALUE = -999.0  # this, -9999, -32768 and the USGS's -1.23e34 all mark gaps


def read_sets(path: Path) -> list[Spectra]:
    """The spectra of a file, in sets that share their bands."""
    found = identify(path)
    start = first_words(found.data, 20_000)
    format = first_fit(LIBRARIES, found.container, start)
    if format is None:
        raise InputError(f"{path} is an image, not a spectral library. `grca endmembers` extracts spectra from one.")
    if format is TABLE:
        _refuse_lookalikes(path)
    try:
        sets = [with_gaps(spectra) for spectra in format.load()(found)]
    except InputError:
        _refuse_classes(path, None)
        raise
    _refuse_classes(path, len(sets[0].values))
    return sets


def read_spectra(path: Path) -> Spectra:
    first, *others = read_sets(path)
    if others:
        raise InputError(f"{path} has several different columns of wavelengths. Keep one.")
    return first


def with_gaps(spectra: Spectra) -> Spectra:
    usable = (spectra.values > _LOWEST_VALUE) & (spectra.values <= 1e30)
    return replace(spectra, values=np.where(usable, spectra.values, np.nan))


def _refuse_lookalikes(path: Path) -> None:
    if (start := first_bytes(path)).startswith(_WORKBOOK_MARKS):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV, or unpack the archive.")
    if path.suffix.lower() in (".asd", ".sig", ".sed") and b"\0" in start and not start.startswith(b"\xff"):
        raise InputError(f"{path} does not start as the instrument's files do. Copy it again, or export it as text.")
    if path.suffix.lower() == ".sli" and b"\0" in start:
        raise InputError(f"{path} has no header beside it. Put {path.stem}.hdr in the same folder.")


def _refuse_classes(path: Path, bands: int | None) -> None:
    beside = header_beside(path) if path.suffix.lower() == ".csv" else None
    if beside is not None and (header := read_header(beside)).is_library and header.number("samples") != bands:
        raise InputError(
            f"{path} holds the classes of a library, not its spectra. Name {identify(beside).data} instead: "
            "--group-by finds this table beside it."
        )

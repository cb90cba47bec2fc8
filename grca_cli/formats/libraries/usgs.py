"""USGS splib text: a title, then one value a line. The wavelengths are in a file of their own."""

import re
from functools import lru_cache
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name
from grca_cli.formats.containers import Found
from grca_cli.formats.folders import usgs_wavelength_files
from grca_cli.formats.libraries.numbers import read_numbers
from grca_cli.formats.libraries.spectra import Spectra, read_library_text, with_numbers
from grca_cli.formats.text import first_bytes, read_text
from grca_cli.formats.wavelengths import to_nanometres
from grca_cli.model import Array

_INSTRUMENT_AND_QUANTITY = re.compile(r" \S+ (AREF|RREF|RTGC|TRAN)$")


def _record(path: Path, text: str) -> tuple[str, Array]:
    lines = text.split("\n")
    start = next((place for place, line in enumerate(lines) if line.strip()), 0)
    return as_name(lines[start].partition(":")[2]), read_numbers(path, lines, start + 1, 1)


@lru_cache(maxsize=8)  # every spectrum of a folder asks for the same ones
def _centres(path: Path, content: bytes) -> Array:
    return _record(path, read_text(path, limits.HEADER_BYTES, "a list of wavelengths"))[1][:, 0]


def read_usgs(found: Found) -> list[Spectra]:
    title, values = _record(path := found.path, read_library_text(found.path))
    names = with_numbers(path, [_INSTRUMENT_AND_QUANTITY.sub("", title)])
    candidates = {file: _centres(file, first_bytes(file, 2**17)) for file in usgs_wavelength_files(path)}
    fitting = {centres.tobytes(): file for file, centres in candidates.items() if len(centres) == len(values)}
    if len(fitting) > 1:
        files = " and ".join(file.name for file in fitting.values())
        raise InputError(f"{path} could have the wavelengths of {files}. Keep only the right one beside it.")
    wavelengths = next((to_nanometres(file, candidates[file], "um")[0] for file in fitting.values()), None)
    return [Spectra(path, "USGS", names, values, wavelengths, 1.0, quantity="transmittance" * title.endswith(" TRAN"))]

"""ENVI ASCII plot files: a 'Column 2: name~~3' line for each column, then the numbers."""

import re
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name
from grca_cli.formats.libraries.axes import names_band_numbers
from grca_cli.formats.libraries.numbers import read_numbers
from grca_cli.formats.libraries.spectra import Spectra, numbered_names
from grca_cli.formats.wavelengths import to_nanometres

_COLUMN = re.compile(r"\s*Column \d+:(.*)", re.I)


def is_plot_file(text: str) -> bool:
    return text[:200].lstrip().upper().startswith("ENVI ASCII PLOT FILE")


def read_plot_file(path: Path, text: str) -> Spectra:
    lines = text.split("\n")
    found = {place: match[1] for place, line in enumerate(lines) if (match := _COLUMN.match(line))}
    if len(found) < 2:
        raise InputError(f"{path} has no 'Column 2:' line, so it names no spectrum. Save it from ENVI again.")
    axis, *names = (as_name(name.partition("~~")[0]) for name in found.values())
    values = read_numbers(path, lines, max(found) + 1, len(found))
    wavelengths, _, notices = to_nanometres(path, values[:, 0], "index" if names_band_numbers(axis) else axis)
    named = tuple(name or number for name, number in zip(names, numbered_names(path, len(names)), strict=True))
    return Spectra(path, "ENVI ASCII plot", named, values[:, 1:], wavelengths, notices=notices)

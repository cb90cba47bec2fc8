"""ENVI ASCII plot files: a 'Column 2: name~~3' line for each column, then the numbers."""

import re

from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name
from grca_cli.formats.containers import Found
from grca_cli.formats.libraries.axes import names_bands
from grca_cli.formats.libraries.numbers import read_numbers
from grca_cli.formats.libraries.spectra import Spectra, read_library_text, with_numbers
from grca_cli.formats.wavelengths import to_nanometres

_COLUMN = re.compile(r"\s*Column \d+:(.*)", re.I)


def read_plot_file(file: Found) -> list[Spectra]:
    lines = read_library_text(path := file.path).split("\n")
    found = {place: match[1] for place, line in enumerate(lines) if (match := _COLUMN.match(line))}
    if len(found) < 2:
        raise InputError(f"{path} has no 'Column 2:' line, so it names no spectrum. Save it from ENVI again.")
    axis, *names = (as_name(name.partition("~~")[0]) for name in found.values())
    values = read_numbers(path, lines, max(found) + 1, len(found))
    wavelengths, _, notices = to_nanometres(path, values[:, 0], "index" if names_bands(axis) else axis)
    return [Spectra(path, "ENVI ASCII plot", with_numbers(path, names), values[:, 1:], wavelengths, notices=notices)]

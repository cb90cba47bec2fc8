"""Read the plain block of numbers that follows an instrument's or an archive's own header."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cells import split_cells
from grca_cli.formats.libraries.spectra import check_size
from grca_cli.model import Array


def read_numbers(path: Path, lines: list[str], skip: int, width: int) -> Array:
    """(rows, width), from the lines after the first `skip`."""
    if not any(line.strip() for line in lines[skip:]):
        raise InputError(f"{path} has a header but no values. Is the file cut short?")
    with suppress(ValueError):  # thirty times as quick, which tells in a library of thousands of files
        if (
            len(lines) <= limits.LIBRARY_BANDS
            and (plain := np.loadtxt(lines[skip:], comments=None, ndmin=2)).shape[1] == width
        ):
            return plain
    table = split_cells(path, "\n" * skip + "\n".join(line.replace("\t", " ") for line in lines[skip:]))
    check_size(path, len(table.rows), width - 1)
    rows = []
    for row in table.rows:
        values = [table.number(cell) for cell in row.cells]
        if len(values) != width or None in values:
            raise InputError(
                f"{path}, line {row.line} is {lines[row.line - 1].strip()[:60]!r}, where {width} "
                f"number{'s belong' if width > 1 else ' belongs'}. Correct that line."
            )
        rows.append(values)
    return np.array(rows, dtype=float)

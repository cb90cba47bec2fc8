"""Find which rows of a sheet hold a band each, and which column lists the bands."""

from itertools import groupby
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.cells import Cells, is_numeric
from grca_cli.formats.libraries import axes
from grca_cli.formats.libraries.layout import Sheet
from grca_cli.formats.wavelengths import counts_bands


def axis_column(table: Cells, cells: list[list[str]]) -> tuple[int | None, bool]:
    """The column that lists the bands, and whether it may hold wavelengths rather than band numbers."""
    if len(cells[0]) == 1:
        return None, False
    headings = [row for row in cells[:30] if not is_numeric(row[0])]
    for place in range(len(cells[0])):
        # Further right, a short heading such as 'x' may be the name of a spectrum.
        if any(axes.names_wavelengths(row[place]) and (place == 0 or len(row[place]) > 1) for row in headings):
            return place, True
    counter = None
    for place in range(min(2, len(cells[0]) - 1)):
        labels = [axes.band_label(table, row[place]) for row in cells]
        values = np.array([label for label in labels if label is not None])
        heading = cells[0][place] if labels[0] is None else ""
        is_corner = axes.names_spectra(heading) or heading.lower() in ("class", "id", "label")
        if len(values) and (axes.names_band_numbers(heading) or (len(values) > 1 and counts_bands(values))):
            if values.min() >= 300 or np.any(values % 1):
                return place, True
            counter = place
        elif (is_corner and np.any(values % 1)) or axes.looks_like_wavelengths(values, "" if is_corner else heading):
            return place, True
        else:
            break
    return counter, False


def _holds_values(table: Cells, row: list[str]) -> bool:
    texts = sum(table.number(cell) is None for cell in row)
    return texts == 0 or sum(map(is_numeric, row)) > texts


def _numbers_columns(row: list[str]) -> bool:
    """As pandas heads columns that have no names."""
    return len(row) > 1 and any(row == [str(start + place) for place in range(len(row))] for start in (0, 1))


def _is_spoilt_band(table: Cells, row: list[str], axis: int) -> bool:
    """Whether a row beside the bands has their kind of values, under a wavelength that is blank or mistyped."""
    values = [table.number(cell) for place, cell in enumerate(row) if place != axis]
    if None in values or not any(value is not None and value % 1 > 0 for value in values):
        return False
    cell = row[axis]
    return (
        table.number(cell) is not None
        or cell.startswith("#")
        or any(len(w) > 2 and is_numeric(w) for w in cell.split())
    )


def band_rows(path: Path, table: Cells, sheet: Sheet, axis: int | None) -> range:
    """The longest run of rows that hold a band each."""
    if axis is None:
        flags = [_holds_values(table, row) for row in sheet.cells]
        flags[0] &= not _numbers_columns(sheet.cells[0])
    else:
        flags = [axes.band_label(table, row[axis]) is not None for row in sheet.cells]
    runs, start = [], 0
    for flag, members in groupby(flags):
        length = len(list(members))
        runs += [range(start, start + length)] if flag else []
        start += length
    if not runs:
        raise InputError(f"{path} has no rows of numbers under its headings. Is it the right file?")
    body = max(runs, key=len)
    # Spectra in rows may have columns of numbers among their labels.
    others = [run for run in runs if run != body and (axis is not None or not sheet.turned)]
    faults = [
        run.stop if run.start < body.start else run.start - 1
        for run in others
        if all(map(is_numeric, sheet.cells[run.start]))
    ]
    if axis is not None:
        beside = [row for row in (body.start - 1, body.stop) if 0 <= row < len(flags)]
        faults += [row for row in beside if _is_spoilt_band(table, sheet.cells[row], axis)]
    if faults:
        raise InputError(
            f"{path}, line {sheet.line(faults[0], axis or 0)} has {sheet.cells[faults[0]][axis or 0][:40]!r} among "
            "the bands, where a number belongs. Correct it; a file may hold only one table."
        )
    return body

"""Spectra in the columns or rows of delimited text, which includes the exports of ASD's software."""

import re
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.cells import Cells, as_name, is_numeric, split_cells
from grca_cli.formats.libraries import axes
from grca_cli.formats.libraries.body import axis_column, band_rows
from grca_cli.formats.libraries.layout import Sheet, find_sheet
from grca_cli.formats.libraries.spectra import Spectra, check_size, numbered_names
from grca_cli.formats.wavelengths import counts_bands, to_nanometres, unit_in
from grca_cli.model import Array, Notice

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.I)
_PERCENT = re.compile(r"[(\[ ]%[)\]]?$|^%$|\(percent(age)?\)", re.I)
_GENERIC_NAME = re.compile(r"(reflectance|reflect|refl?|value|y|r)?\W*(percent)?\W*", re.I)


def _column_values(path: Path, table: Cells, sheet: Sheet, body: range, place: int) -> Array | None:
    """None for a column of text or of blanks."""
    values = [table.number(sheet.cells[row][place]) for row in body]
    if None not in values:
        column = np.array(values)
        return None if np.isnan(column).all() else column
    if 2 * values.count(None) > len(values):
        return None
    row = body[values.index(None)]
    raise InputError(
        f"{path}, line {sheet.line(row, place)} has {sheet.cells[row][place][:40]!r} where a number belongs. "
        "Correct it, or leave the cell empty to mark a gap."
    )


def _name_row(labels: list[list[str]], axis: int | None, places: list[int], turned: bool) -> list[str] | None:
    def merit(row: list[str]) -> tuple[bool, ...]:
        corner = row[axis or 0]
        texts = [row[place] for place in places]
        return (
            any(texts),
            axis is not None and axes.names_spectra(corner),
            not all(map(is_numeric, texts)) if turned else not all(_GENERIC_NAME.fullmatch(text) for text in texts),
            not turned and (axes.names_wavelengths(corner) or axes.names_band_numbers(corner)),
            all(texts),
        )

    # Among equals, the first column of labels; or the header nearest to the numbers, under any titles.
    return max(labels if turned else reversed(labels), key=merit, default=None)


def _spectrum_columns(
    path: Path, table: Cells, sheet: Sheet, body: range, axis: int | None
) -> tuple[dict[int, Array], list[str]]:
    """The values of each column that holds a spectrum, and the headings of those that only seem to."""
    columns: dict[int, Array] = {}
    skipped = []
    for place in range(len(sheet.cells[0])):
        headings = [row[place] for row in sheet.cells[: body.start]]
        if place == axis or any(axes.names_auxiliary(cell) or axes.names_band_numbers(cell) for cell in headings[-1:]):
            continue
        if axis is not None and any(len(cell) > 4 and axes.names_wavelengths(cell) for cell in headings[-1:]):
            if any(row[place] != row[axis] for row in sheet.cells[body.start : body.stop]):
                raise InputError(f"{path} has several different columns of wavelengths. Save each in its own file.")
            continue
        values = _column_values(path, table, sheet, body, place)
        if values is None or (len(columns) > 1 and any(_TOTAL.fullmatch(cell) for cell in headings)):
            skipped += [cell for cell in headings if cell][:1]
        elif not (axis is not None and place < axis and counts_bands(values)):
            columns[place] = values
    lone = next(iter(columns.values())) if axis is None and len(columns) == 1 else None
    if not columns or (lone is not None and lone.min() > 100 and axes.looks_like_wavelengths(lone)):
        raise InputError(f"{path} has no column of numbers beside its bands, so it holds no spectra. Check the file.")
    check_size(path, len(body), len(columns))
    return columns, skipped


def _wavelengths(
    path: Path, table: Cells, sheet: Sheet, body: range, axis: int
) -> tuple[Array | None, tuple[Notice, ...]]:
    centres = [axes.band_label(table, sheet.cells[row][axis]) or 0.0 for row in body]
    hints = [row[axis] for row in reversed(sheet.cells[: body.start + 1])]
    unit = next((hint for hint in hints if unit_in(hint) not in (None, "index")), "")
    wavelengths, _, notices = to_nanometres(path, centres, unit)
    return wavelengths, notices


def read_table(path: Path, text: str) -> Spectra:
    table = split_cells(path, text)
    sheet = find_sheet(path, table)
    axis, has_wavelengths = axis_column(table, sheet.cells)
    body = band_rows(path, table, sheet, axis)
    labels = sheet.cells[: body.start] + (sheet.cells[body.stop :] if sheet.turned else [])
    columns, skipped = _spectrum_columns(path, table, sheet, body, axis)
    places = list(columns)
    wavelengths, notices = (
        _wavelengths(path, table, sheet, body, axis) if axis is not None and has_wavelengths else (None, ())
    )
    if skipped:
        message = f"Passed over {', '.join(map(repr, skipped[:8]))} in {path}: a total, text or blank is no spectrum."
        notices += (Notice("not_spectra", message),)
    named = _name_row(labels, axis, places, sheet.turned)
    names = [as_name(named[place]) if named else "" for place in places]
    if len(names) == 1 and _GENERIC_NAME.fullmatch(names[0]):
        names = [""]
    if named is None and len(names) > 1 and table.rows[0].line < sheet.lines[0]:
        message = f"{path} has no header with one cell for each column, so its spectra are numbered. Quote the names."
        notices = (*notices, Notice("unnamed_spectra", message))
    in_percent = any(all(_PERCENT.search(row[place]) for place in places) for row in labels)
    return Spectra(
        path,
        "table",
        tuple(name or number for name, number in zip(names, numbered_names(path, len(names)), strict=True)),
        np.column_stack(list(columns.values())),
        wavelengths,
        1.0 if sheet.cells[body.start][places[0]].endswith("%") else 100.0 if in_percent else None,
        _label_columns(labels, axis, places),
        notices,
    )


def _label_columns(labels: list[list[str]], axis: int | None, places: list[int]) -> dict[str, tuple[str, ...]]:
    corner = 0 if axis is None else axis
    return {
        as_name(row[corner]): tuple(as_name(row[place]) for place in places)
        for row in labels
        if corner not in places and row[corner] and not axes.names_wavelengths(row[corner])
    }

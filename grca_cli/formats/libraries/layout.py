"""Find the table among titles and footers, and turn it so that each spectrum is a column."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.cells import Cells, Row, is_numeric
from grca_cli.formats.libraries import axes
from grca_cli.formats.libraries.spectra import check_size

_COMMENT_STARTS = ("#", "//", "%", ";")


class Sheet(NamedTuple):
    """A rectangle of cells in which bands run down."""

    cells: list[list[str]]
    lines: list[int]  # of the file, for each row; or for each column if `turned`
    turned: bool

    def line(self, row: int, column: int) -> int:
        return self.lines[column if self.turned else row]


def _has_numbers(row: Row) -> bool:
    return any(is_numeric(cell) for cell in row.cells) and not row.cells[0].startswith(("# ", "//"))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _rectangle(path: Path, table: Cells) -> list[Row]:
    numeric = [row for row in table.rows if _has_numbers(row)]
    if not numeric:
        raise InputError(f"{path} holds no numbers, so it holds no spectra. Is it the right file?")
    # Weighted by their numbers, the rows of the table outvote any preamble.
    votes: Counter[int] = Counter()
    for row in numeric:
        votes[len(row.cells)] += sum(map(is_numeric, row.cells[:50])) ** 2
    width = votes.most_common(1)[0][0]
    used = max(max(place for place, cell in enumerate(row.cells) if cell) for row in numeric if len(row.cells) == width)
    full = [row for row in numeric if len(row.cells) == width and 2 * _filled(row) > min(used, 8)] or numeric
    first, last = full[0].line, full[-1].line
    rows = []
    for row in table.rows:
        cells = row.cells
        is_data = _has_numbers(row) and 2 * sum(map(is_numeric, cells)) >= _filled(row)
        if cells[0].startswith(_COMMENT_STARTS) and not is_data:
            if row.line > first:
                continue
            # numpy.savetxt writes its header as a comment.
            opening = cells[0].lstrip("#/%; ")
            cells = ([opening] if opening or table.separator != " " else []) + cells[1:]
        if len(cells) == width - 1 and row.line < first and width > 2 and all(cells) and used == width - 1:
            cells = (
                cells if table.separator == " " and axes.names_wavelengths(cells[0]) else ["", *cells]
            )  # as R writes
        fits = len(cells) > used and not any(cells[width:])
        if not fits and (first < row.line < last or (is_data and _adjoins(row, table, first, last))):
            if not is_data and _filled(row) == 1:
                continue
            raise InputError(
                f"{path}, line {row.line} has {len(cells)} cells, but the other rows have {width}. Correct that line, "
                "and quote names that hold the separator."
            )
        title = not first <= row.line <= last and not is_data and used > 0 and any(cells[:1]) and _filled(row) == 1
        if fits and not title:
            rows.append(Row(row.line, (cells + [""] * width)[:width]))
    kept = [place for place in range(width) if any(row.cells[place] for row in rows)]
    if not kept:
        raise InputError(f"{path} holds no table of spectra. Is it the right file?")
    return rows if len(kept) == width else [Row(row.line, [row.cells[place] for place in kept]) for row in rows]


def _adjoins(row: Row, table: Cells, first: int, last: int) -> bool:
    """Whether a row of numbers outside the table is a damaged part of it, rather than a date or a count."""
    if row.line > last:
        return is_numeric(row.cells[0]) or sum(map(is_numeric, row.cells)) > 2
    return row.line == first - 1 and sum(map(is_numeric, row.cells)) > (1 if is_numeric(row.cells[0]) else 2)


def _lists_wavelengths(table: Cells, cells: list[str]) -> bool:
    labels = [axes.band_label(table, cell) for cell in cells]
    values = np.array([label for label in labels if label is not None])
    heading = cells[0] if labels[0] is None else ""
    if axes.names_wavelengths(heading) and len(values) > len(cells) / 2 and values.min() > 0 and len(values) > 1:
        return bool(values.min() >= 100 or np.any(values % 1))
    return axes.looks_like_wavelengths(values)


def _spectra_lie_in_rows(table: Cells, rows: list[Row], head: int) -> bool:
    across = _lists_wavelengths(table, rows[head].cells)
    columns = [[row.cells[place] for row in rows[head:]] for place in range(min(2, len(rows[0].cells)))]
    if len(columns[0]) > 1 and axes.names_band_numbers(columns[0][0]) and is_numeric(columns[0][1]) and not across:
        return False
    down = _lists_wavelengths(table, columns[0]) or (
        axes.names_wavelengths(columns[-1][0]) and _lists_wavelengths(table, columns[-1])
    )
    if across != down:
        return across
    names = sum(axes.band_label(table, cell) is None and table.number(cell) is None for cell in columns[0][1:])
    if 2 * names > len(columns[0]) - 1 and not axes.names_band_numbers(columns[0][0]):
        return True
    has_names = 2 * sum(axes.band_label(table, cell) is None for cell in rows[head].cells) > len(rows[head].cells)
    return not has_names and len(rows[0].cells) > len(rows)


def find_sheet(path: Path, table: Cells) -> Sheet:
    rows = _rectangle(path, table)
    width = len(rows[0].cells)
    check_size(path, max(width, len(rows)) - 1, min(width, len(rows)) - 1)
    head = next((place for place, row in enumerate(rows) if 2 * _filled(row) > width), 0)
    if _spectra_lie_in_rows(table, rows, head):
        rows = rows[head:]
        columns = [list(column) for column in zip(*(row.cells for row in rows), strict=True)]
        return Sheet(columns, [row.line for row in rows], turned=True)
    return Sheet([row.cells for row in rows], [row.line for row in rows], turned=False)

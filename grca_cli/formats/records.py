"""Read a table of records: a row of headings, then rows of text and numbers."""

from pathlib import Path
from typing import NamedTuple

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cells import Cells, as_name, split_cells
from grca_cli.formats.text import read_text


class Records(NamedTuple):
    path: Path
    columns: dict[str, tuple[str, ...]]  # heading -> its cell in each row, as text
    lines: tuple[int, ...]  # of the file, for each row
    cells: Cells
    unit: str = "line"  # what `lines` counts

    def numbers(self, heading: str) -> list[float]:
        """A column as numbers, with NaN for a blank. '25%' is 0.25."""
        values = []
        for line, cell in zip(self.lines, self.columns[heading], strict=True):
            if (value := self.cells.number(cell)) is None:
                raise InputError(
                    f"{self.path}, {self.unit} {line} has {cell[:40]!r} under {heading!r}, where a number "
                    "belongs. Correct it."
                )
            values.append(value)
        return values


def read_records(path: Path, what: str) -> Records:
    """`what` names the table in messages, such as 'a table of standards'. Titles above the headings are passed over."""
    table = split_cells(path, read_text(path, limits.HEADER_BYTES, what), mostly_text=True)
    filled = [sum(map(bool, row.cells)) for row in table.rows]
    head, *body = table.rows[next(place for place, count in enumerate(filled) if count >= min(2, max(filled))) :]
    columns = {
        as_name(heading): tuple(as_name(row.cells[place]) if place < len(row.cells) else "" for row in body)
        for place, heading in enumerate(head.cells)
        if heading
    }
    return Records(path, columns, tuple(row.line for row in body), table)

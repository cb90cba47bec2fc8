"""Tables that give each spectrum of a library its classes, row for row."""

from collections.abc import Sequence
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name, split_labels
from grca_cli.formats.text import read_text


def read_classes(path: Path, names: Sequence[str], records: Sequence[int] | None = None) -> dict[str, tuple[str, ...]]:
    """Heading -> a label for each of `names`. `records` are their rows, if the table also lists skipped records."""
    rows = split_labels(path, read_text(path, limits.HEADER_BYTES, "a table of classes"))
    width = max(sum(map(bool, cells)) for cells in rows)
    start = next(place for place, cells in enumerate(rows) if sum(map(bool, cells)) >= min(2, width))
    headings, *body = ([as_name(cell) for cell in cells] for cells in rows[start:])
    if records is not None and len(body) != len(names) and len(body) > records[-1]:
        body = [body[record] for record in records]
    if len(body) != len(names):
        raise InputError(
            f"{path} has {len(body)} rows under its header, but the library has {len(names)} spectra. "
            "Give it a header and one row for each spectrum, in the library's order."
        )
    columns = {
        heading: tuple(cells[place] if place < len(cells) else "" for cells in body)
        for place, heading in enumerate(headings)
        if heading
    }
    # A table that was sorted in a spreadsheet still names its spectra.
    listings = [labels for labels in columns.values() if sorted(labels) == sorted(names)]
    if listings and tuple(names) not in listings:
        rows_of: dict[str, list[int]] = {}
        for row, label in enumerate(listings[0]):
            rows_of.setdefault(label, []).append(row)
        order = [rows_of[name].pop(0) for name in names]
        columns = {heading: tuple(labels[row] for row in order) for heading, labels in columns.items()}
    return columns

"""Tables that give each spectrum of a library its classes, row for row."""

from collections.abc import Sequence
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.records import read_records


def read_classes(path: Path, names: Sequence[str], records: Sequence[int] | None = None) -> dict[str, tuple[str, ...]]:
    """Heading -> a label for each of `names`. `records` are their rows, if the table also lists skipped records."""
    table = read_records(path, "a table of classes")
    columns, count = table.columns, len(table.lines)
    if records is not None and count != len(names) and count > records[-1]:
        columns = _in_order(columns, records)
    elif count != len(names):
        raise InputError(
            f"{path} has {count} rows under its header, but the library has {len(names)} spectra. "
            "Give it a header and one row for each spectrum, in the library's order."
        )
    # A table that was sorted in a spreadsheet still names its spectra.
    listings = [labels for labels in columns.values() if sorted(labels) == sorted(names)]
    if not listings or tuple(names) in listings:
        return columns
    rows_of: dict[str, list[int]] = {}
    for row, label in enumerate(listings[0]):
        rows_of.setdefault(label, []).append(row)
    return _in_order(columns, [rows_of[name].pop(0) for name in names])


def _in_order(columns: dict[str, tuple[str, ...]], rows: Sequence[int]) -> dict[str, tuple[str, ...]]:
    return {heading: tuple(labels[row] for row in rows) for heading, labels in columns.items()}

"""Split delimited text into cells and read its numbers, however a spreadsheet or an instrument saved them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from grca_cli import limits
from grca_cli.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BLANKS = {"", "na", "n/a", "nan", "-nan", "#n/a", "null", "none", "-", "--", "\u2013", "\u2014", "?", ".", "<na>"}
_NUMERIC = re.compile(
    r"[-+\u2212\uff0d]?[.,]?\d(?:[\d.,\uff0e]|['\u2019\s](?=\d{3}))*(?:[eEdD\uff25\uff45][-+\u2212\uff0d]?\d+)?\s?%?"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = str.maketrans("\u2212\uff0d\uff0edD\uff25\uff45", "--.eeee", "'\u2019 \u00a0\u202f%")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(NamedTuple):
    rows: list[Row]  # without the empty ones
    separator: str
    decimal: str

    def number(self, cell: str) -> float | None:
        """NaN for a blank, and None for text."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if cell.lower() in _BLANKS:
            return float("nan")
        if not is_numeric(cell):
            return None
        text, grouping = cell.translate(_PLAIN), "," if self.decimal == "." else "."
        whole, point, rest = text.partition(self.decimal)
        if _GROUPED[grouping].fullmatch(whole):
            text = whole.replace(grouping, "") + point + rest
        try:
            return float(text.replace(",", ".")) / (100 if cell.endswith("%") else 1)
        except ValueError:
            return None


def is_numeric(cell: str) -> bool:
    return len(cell) < 80 and _NUMERIC.fullmatch(cell) is not None


def as_name(cell: str) -> str:
    """A cell's text on one line, without the quote that keeps a spreadsheet from taking it for a formula."""
    guarded = cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_STARTS)
    return " ".join("".join(mark if mark >= " " else " " for mark in cell[guarded:]).split())


def _split(lines: Iterable[str], separator: str) -> Iterable[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if any(stripped := [cell.strip() for cell in cells]):
            yield Row(reader.line_num, stripped)


def _separator(lines: list[str]) -> str:
    """The one that sets the most numbers apart."""
    filled = [line[:2000] for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // 40)]
    split = {
        separator: [row.cells for line in sample for row in _split([line], separator) if len(row.cells) > 1]
        for separator in _SEPARATORS
    }
    numbers = {separator: sum(is_numeric(cell) for row in rows for cell in row) for separator, rows in split.items()}
    firm = max(_SEPARATORS[:-1], key=lambda separator: numbers[separator])
    spaced = sum(all(is_numeric(cell) and not cell.endswith(",") for cell in row) for row in split[" "])
    if firm == "," and spaced > len(sample) / 2:
        return " "  # with decimal commas
    # Names have spaces and numbers in them, so spaces must do much better than the others.
    return " " if numbers[" "] >= 2 * numbers[firm] and numbers[" "] > len(sample) / 2 else firm


def _decimal_mark(path: Path | None, rows: list[Row], separator: str) -> str:
    """With a `path` to name, doubt is refused."""
    commas = [cell for row in rows for cell in row.cells if "," in cell and is_numeric(cell)]
    if not commas:
        return "."
    if both := next((cell for cell in commas if "." in cell), None):
        return "," if both.rfind(",") > both.rfind(".") else "."
    if not all(_GROUPED[","].fullmatch(cell) for cell in commas):
        return ","
    if any("." in cell and is_numeric(cell) for row in rows for cell in row.cells) or separator == ",":
        return "."
    if separator == ";" or path is None:
        return ","
    raise InputError(
        f"{path} has numbers such as {commas[0]}, whose comma may mark decimals or thousands. "
        "Save it with decimal points and no thousands separators."
    )


def _is_one_column_of_decimals(rows: list[Row]) -> bool:
    """Whether rows such as 0,12 are one number each: band numbers and wavelengths would not repeat."""
    numeric = [row.cells for row in rows if is_numeric(row.cells[0])]
    if not numeric or any(len(cells) > 2 or "." in "".join(cells) for cells in numeric):
        return False
    if any(len(row.cells) > 1 for row in rows if not is_numeric(row.cells[0])):
        return False
    return len({cells[0] for cells in numeric}) <= len(numeric) / 2 or sum(len(cells) == 1 for cells in numeric) > 1


def _label_separator(lines: list[str]) -> str:
    """The one that splits the most lines alike."""

    def evenness(separator: str) -> int:
        widths = Counter(len(row.cells) for row in _split(lines[:200], separator))
        return max((count for width, count in widths.items() if width > 1), default=0)

    separator = max(_SEPARATORS[:-1], key=evenness)
    # In a single column, a comma is part of a name.
    return separator if 2 * evenness(separator) > sum(bool(line.strip()) for line in lines[:200]) else "\t"


def split_cells(path: Path, text: str, *, mostly_text: bool = False) -> Cells:
    if text.count("\n") > 10 * limits.LIBRARY_BANDS:
        raise InputError(f"{path} has over {10 * limits.LIBRARY_BANDS:,} lines, too many. Is it the right file?")
    if sum(map(text.count, ",;\t|")) > limits.LIBRARY_VALUES:
        raise InputError(f"{path} has over {limits.LIBRARY_VALUES:,} cells, too many. Keep the spectra that you need.")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\t]*', lines[0], re.I):
        lines[0] = ""
    try:
        separator = declared[1] if declared else _label_separator(lines) if mostly_text else _separator(lines)
        rows = list(_split(lines, separator))
        if separator == "," and not mostly_text and _is_one_column_of_decimals(rows):
            rows = list(_split(lines, separator := ";"))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}). Look for a quote that is not closed.") from None
    if not rows:
        raise InputError(f"{path} is empty. Is it the right file?")
    return Cells(rows, separator, _decimal_mark(None if mostly_text else path, rows, separator))

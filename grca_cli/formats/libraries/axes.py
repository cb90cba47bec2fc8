"""Find the column of a table that lists the bands. A heading alone never decides: the values must agree with it."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from grca_cli.formats.cells import Cells
from grca_cli.formats.wavelengths import counts_bands, unit_in
from grca_cli.model import Array

Column = Sequence[str]
UNIT = r"nm|[u\u00b5\u03bc]m|microns?|(?:nano|micro)met(?:er|re)s?"
PADDING = (0, 9999, -9999)  # over ARTMO's parameters, and under WISER's shorter spectra
_LABEL = re.compile(
    rf"(?:band|(?:sr_)?b|x|w|wl|wvl|wavelength|lambda|r|rrs|refl?|reflectance|nm|ch|channel)?[ _.]?(?:\d+ \()?"
    rf"(\d+(?:[.,]\d+)?)a?[ _]?(?:{UNIT})?\)?|(?:coastal|blue|green|red|red.?edge|nir|swir)[ _]?\d*a?",
    re.I,
)


def heading_test(pattern: str) -> Callable[[str], bool]:
    """Whether a heading starts with `pattern`, in lower case and with one space for any punctuation."""
    compiled = re.compile(pattern)
    return lambda heading: compiled.match(re.sub(r"[\W_]+", " ", heading[:100].lower()).strip()) is not None


_is_also_a_name = heading_test(r"(cent(er|re)|waves?|lambda|x)$")
names_wavelengths = heading_test(
    rf"wave ?(len|num)|wellenl|longueur|longitud de|lunghezza|comprimento|golflen|\u6ce2\u957f|cent(ral|er|re) wave"
    rf"|((band )?cent(er|re)|wl|wv|wvl|wvn|wav|waves?|wavl|cwl|lambda|\u03bb|x|{UNIT})( ({UNIT}))?$"
)
names_bands = heading_test(r"((bands?|channels?|ch|chan)( ?(no|nr|num|number|id|index|name))?|index|idx|unnamed 0)$")
names_spectra = heading_test(r"(((spectra|spectrum|sample|material|endmember) ?)?names?|spectrum|material|endmember)$")
_names_labels = heading_test(r"(class|id|label)$")


class Axis(NamedTuple):
    body: range  # the rows that hold a band each
    values: Array
    evidence: int  # that they are wavelengths: 1 for the heading, 2 for the values, 3 for both
    numbers_bands: bool  # or names them
    doubtful: bool = False  # it has a name, and could be a spectrum


def longest_run(kinds: Iterable[object]) -> range:
    """Of equal kinds, those that are false aside."""
    runs = [[place for place, _ in run] for kind, run in groupby(enumerate(kinds), lambda pair: pair[1]) if kind]
    run = max(runs, key=len, default=[])
    return range(run[0], run[-1] + 1) if run else range(0)


def label(table: Cells, cell: str) -> tuple[str, float]:
    """The style and the number of a cell such as '450.2', '450.2 nm', 'X450.2', 'B8A' or 'red'."""
    if (value := table.number(cell)) is not None:
        return ("number", value) if abs(value) < 1e30 else ("", 0)
    match = _LABEL.fullmatch(cell[:100])
    return ("text", float((match[1] or "0").replace(",", "."))) if match else ("", 0)


def read_axis(table: Cells, column: Column, level: float, is_first: bool = False) -> Axis:
    """What a column would be as the list of bands. `level` is the largest value of the spectra beside it."""
    labels = [label(table, cell) for cell in column]
    body = longest_run(style for style, _ in labels)
    values = np.array([labels[row][1] for row in body])
    if not body:
        return Axis(body, values, 0, False)
    is_text, counts = labels[body.start][0] == "text", len(values) > 1 and counts_bands(values)
    if not (counts or is_text) and len(real := np.flatnonzero(~np.isin(values, PADDING))):
        body, values = body[real[0] : real[-1] + 1], values[real[0] : real[-1] + 1]
    heading, steps = column[0] if body.start else "", np.diff(values)
    ordered = len(steps) < 2 or max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9
    whole = not np.any(values % 1)
    named = any(names_wavelengths(cell) and not _is_also_a_name(cell) for cell in column[: body.start])
    if whole and values.min() < 180 and (counts or is_text) and not unit_in(column[body.start]):
        return Axis(body, values, int(named and not is_text), True)
    of_bands, corner = names_bands(heading), names_spectra(heading) or _names_labels(heading)
    named |= is_first and _is_also_a_name(heading) and bool(ordered) and len(values) > 1
    named |= bool((of_bands and values.min() >= 300) or ((of_bands or corner) and not whole and ordered))
    name = "" if of_bands or corner or named or is_text or unit_in(heading) else heading
    apart = bool(values.min() > 2 * level and (values.min() >= 180 or (level <= 2 and len(values) > 7)))
    plausible = bool(ordered) and (named or not of_bands) and _looks_like_wavelengths(values, bool(name), apart)
    return Axis(
        body, values, named + 2 * plausible, of_bands and whole, plausible and bool(name) and level > 2 and not apart
    )


def _looks_like_wavelengths(values: Array, has_name: bool, apart: bool) -> bool:
    """Whether values that run one way cover a range of light. Those `apart` from the spectra may cover any."""
    if len(values) < 3:
        return False
    steps, in_nanometres = np.diff(values), values.min() >= 180
    low, high = np.array([values.min(), values.max()]) / (1000 if in_nanometres else 1)
    if np.median(np.abs(np.diff(steps))) > 0.15 * abs(np.median(steps)):
        # The few, uneven bands of a multispectral sensor. In micrometres they must end above any reflectance.
        few = len(values) < 30 and low >= 0.35 and high <= 2.6 and (apart or not has_name)
        return bool(few and (in_nanometres or (low <= 0.6 and high >= 1.5)))
    usual = high <= 2.6 or (high <= 26 and (low <= 1.1 or (7 if has_name else 0) <= low <= 8.5))
    above_reflectance = in_nanometres or high > (1 if has_name else 0.65)
    return bool(0.18 <= low < 100 and (usual or apart) and above_reflectance)


def find_axes(table: Cells, columns: Sequence[Column]) -> dict[int, Axis]:
    """Each column of wavelengths; or else the one that numbers or names the bands, if there is one."""
    level = max((abs(value) for cell in columns[-1][1:] if (value := table.number(cell)) and value > -999), default=0)
    found: dict[int, Axis] = {}
    counter: dict[int, Axis] = {}
    for place, column in enumerate(columns if len(columns) > 1 else ()):
        if any(names_wavelengths(cell) for cell in column[:30] if table.number(cell) is None):
            axis = read_axis(table, column, level, place == 0)
            found |= {place: axis} if axis.evidence % 2 or (axis.evidence and axis.values.min() >= 180) else {}
    for place, column in enumerate(() if found else columns[:-1][:30]):
        # Further in, a few values in a row may be even by chance.
        if (axis := read_axis(table, column, level)).evidence and (place == 0 or counter or len(axis.body) > 7):
            return {place: axis}
        if axis.numbers_bands and len(axis.body) > 1:
            counter = counter or {place: axis}
        elif 2 * len(axis.body) > len(column):
            break
    return found or counter

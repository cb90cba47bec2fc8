"""Recognise the row or column of a table that lists the bands."""

import re

import numpy as np

from grca_cli.formats.cells import Cells
from grca_cli.formats.wavelengths import unit_in
from grca_cli.model import Array

_UNIT = r"nm|[u\u00b5\u03bc]m|microns?|(?:nano|micro)met(?:er|re)s?"
_WAVELENGTH = re.compile(
    rf"wave ?(len|num)|wellenl|longueur|longitud de|lunghezza|comprimento|golflen|\u6ce2\u957f"
    rf"|(central|cent(er|re)) wave"
    rf"|((band )?cent(er|re)|wl|wv|wvl|wvn|wav|waves?|wavl|cwl|lambda|\u03bb|x|{_UNIT})( ({_UNIT}))?$"
)
_BAND_NUMBER = re.compile(r"((bands?|channels?|ch|chan)( ?(no|nr|num|number|id|index|name))?|index|idx|unnamed 0)$")
_AUXILIARY = re.compile(rf"(fwhm|band ?width|bandpass|width|resolution|bbl|good wavelengths?)( ({_UNIT}))?$")
_SPECTRUM_NAME = re.compile(r"((spectra|spectrum|sample|material|endmember) ?)?names?|spectrum|material|endmember")
_BAND_LABEL = re.compile(
    rf"(?:band|b|x|w|wl|wvl|wavelength|lambda|r|rrs|refl?|reflectance|nm|ch|channel)?[ _.]?"
    rf"(?:\d+ \()?(\d+(?:[.,]\d+)?)[ _]?(?:{_UNIT})?\)?",
    re.I,
)


def _words(heading: str) -> str:
    return " ".join(re.sub(r"[\W_]+", " ", heading[:100].lower()).split())


def names_wavelengths(heading: str) -> bool:
    return _WAVELENGTH.match(_words(heading)) is not None


def names_band_numbers(heading: str) -> bool:
    return _BAND_NUMBER.match(_words(heading)) is not None


def names_spectra(heading: str) -> bool:
    return _SPECTRUM_NAME.fullmatch(_words(heading)) is not None


def names_auxiliary(heading: str) -> bool:
    return _AUXILIARY.match(_words(heading)) is not None


def band_label(table: Cells, cell: str) -> float | None:
    """The number in a cell such as '450.2', '450.2 nm', 'X450.2' or 'Band 3'."""
    value = table.number(cell)
    if value is not None:
        return value if abs(value) < 1e30 else None
    match = _BAND_LABEL.fullmatch(cell[:100])
    return float(match[1].replace(",", ".")) if match else None


def looks_like_wavelengths(values: Array, heading: str = "") -> bool:
    """Whether values run one way in even steps over a plausible range, as no measured spectrum does."""
    if len(values) < 3 or not np.all(np.abs(values) < 1e30):
        return False
    steps = np.diff(values)
    if max(np.mean(steps > 0), np.mean(steps < 0)) < 0.9:
        return False
    low, high = values.min(), values.max()
    even = np.median(np.abs(np.diff(steps))) <= 0.15 * abs(np.median(steps))
    if low >= 180 and high <= 3e5:
        return bool(even or (len(values) < 30 and not heading and low >= 350 and high <= 2600))
    if len(values) < 30 and not heading and 0.35 <= low <= 0.6 and 1.5 <= high <= 2.6:
        return True  # the few, uneven bands of a multispectral sensor, ending above any reflectance
    # A named ramp that stays under 1 is more likely a made-up spectrum.
    return bool(even and low >= 0.18 and high <= 300 and high > (1 if heading and not unit_in(heading) else 0.65))

"""ECOSTRESS and ASTER text: 'Key: value' lines, then one spectrum as pairs of numbers."""

import re

from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name, is_numeric
from grca_cli.formats.containers import Found
from grca_cli.formats.libraries.numbers import read_numbers
from grca_cli.formats.libraries.spectra import Spectra, quantity_in, read_library_text, with_numbers
from grca_cli.formats.wavelengths import to_nanometres

_CLASS_KEYS = ("Name", "Type", "Class", "Subclass", "Genus", "Species", "Particle Size", "Sample No.")


def read_ecostress(file: Found) -> list[Spectra]:
    lines = read_library_text(path := file.path).split("\n")
    fields: dict[str, str] = {}
    header_end = 0
    for place, line in enumerate(lines[:500]):
        key, colon, value = line.partition(":")
        if colon:
            fields.setdefault(key.strip().lower(), as_name(value))
            header_end = place + 1
    # The last field may run on over several lines.
    while header_end < len(lines) and not is_numeric((lines[header_end].split() or [""])[0]):
        header_end += 1
    values = read_numbers(path, lines, header_end, 2)
    stated = fields.get("number of x values", "")[:12]
    if stated.isdecimal() and len(values) < int(stated) - 1:
        raise InputError(f"{path} has {len(values)} values, but its header says {stated}. Is the file cut short?")
    wavelengths, _, notices = to_nanometres(path, values[:, 0], fields.get("x units", ""))
    spectra = Spectra(
        path,
        "ECOSTRESS",
        with_numbers(path, [fields.get("name", "")]),
        values[:, 1:],
        wavelengths,
        100.0 if re.search("percent|%", fields.get("y units", ""), re.I) else None,
        {key: (fields[key.lower()],) for key in _CLASS_KEYS if key.lower() in fields},
        notices,
        quantity=quantity_in(fields.get("y units", "")),
    )
    return [spectra]

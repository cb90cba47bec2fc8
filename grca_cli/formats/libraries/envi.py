"""ENVI spectral libraries: `lines` spectra of `samples` values."""

import re

import numpy as np

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.containers import Found
from grca_cli.formats.cubes.base import is_missing
from grca_cli.formats.cubes.envi import bad_bands_of
from grca_cli.formats.headers import Header, read_header
from grca_cli.formats.libraries.spectra import Spectra, check_size, with_numbers
from grca_cli.formats.metadata import with_usual_keys
from grca_cli.formats.raw import describe_raw
from grca_cli.formats.wavelengths import to_nanometres
from grca_cli.model import Window

# Libraries translated from the USGS's SPECPR files start with records that describe the sensor.
_NOT_A_SPECTRUM = re.compile(r"wavelengths? in |resolution in |bandpass|data value . channel", re.I)


def read_envi_library(found: Found) -> list[Spectra]:
    path, data, header = found.path, found.data, read_header(found.header or found.path)
    if not header.is_library and (data.suffix.lower() != ".sli" or header.number("bands") != 1):
        raise InputError(f"{path} is an image, not a spectral library. `grca endmembers` extracts spectra from one.")
    header.whole("bands", 1, 1, default=1)
    bands, count = header.whole("samples", 1, limits.LIBRARY_BANDS), header.whole("lines", 1, limits.LIBRARY_SPECTRA)
    check_size(path, bands, count)
    header = Header(header.path, with_usual_keys(header.fields, bands))
    raw = describe_raw(header, data, (1, count, bands))
    stored = raw.read(Window(0, 0, count, bands), [0])[0].T
    values = np.where(is_missing(stored, header.number("data ignore value")), np.nan, stored).astype(float)
    values[list(bad_bands_of(header, bands))] = np.nan
    names = header.items("spectra names") or [""] * count
    if len(names) != count:
        raise InputError(
            f"{header.path} has {len(names)} 'spectra names' for {count} spectra. Correct that list: "
            "a name may not hold a comma."
        )
    names = list(with_numbers(data, names))
    records = [record for record, name in enumerate(names) if not _NOT_A_SPECTRUM.match(name)] or list(range(count))
    wavelengths, _, notices = to_nanometres(
        header.path, header.numbers("wavelength", bands), header.text("wavelength units")
    )
    spectra = Spectra(
        path,
        "ENVI library",
        tuple(names[record] for record in records),
        values[:, records],
        wavelengths,
        header.scale(),
        notices=raw.notices + notices,
        records=None if len(records) == count else tuple(records),
        band_names=tuple(listed) if wavelengths is None and len(listed := header.items("band names")) == bands else (),
    )
    return [spectra]

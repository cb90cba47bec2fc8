"""The benchmarks' MATLAB files of endmembers: M is (band, material)."""

from contextlib import closing

from grca_cli.errors import InputError
from grca_cli.formats.cells import as_name
from grca_cli.formats.containers import Found
from grca_cli.formats.libraries.spectra import Spectra, check_size, with_numbers
from grca_cli.formats.matlab import MatlabFile


def find_endmembers(file: MatlabFile) -> str | None:
    matrices = [name for name, shape in file.shapes.items() if len(shape) == 2 and min(shape) > 1]
    name = file.named("m", "m0", "e", "endmembers")
    if name is None and len(matrices) == 1 and file.named("nrow") is None:
        name = matrices[0]
    return name if name is not None and len(file.shapes[name]) == 2 and min(file.shapes[name]) else None


def read_matlab_library(found: Found) -> list[Spectra]:
    with closing(MatlabFile(path := found.data)) as file:
        name = find_endmembers(file)
        if name is None:
            raise InputError(f"{path} holds {file.listing()}. Save the spectra as a matrix M of bands x materials.")
        check_size(path, max(file.shapes[name]), min(file.shapes[name]))
        values = file.read(name, (slice(None), slice(None))).astype(float)
        wavelengths, notices = file.wavelengths(len(values))
        if wavelengths is None and len(values) < values.shape[1]:
            values = values.T
            wavelengths, notices = file.wavelengths(len(values))
        names = with_numbers(path, [as_name(name) for name in file.names(values.shape[1]) or [""] * values.shape[1]])
    return [Spectra(path, "MATLAB", names, values, wavelengths, notices=notices)]

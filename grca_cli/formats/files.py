"""Which files make up an input, and how to write one safely. No NumPy or rasterio: a finished rerun needs only this."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.text import file_size, first_bytes, first_words, reading

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".sli", ".bin", ".envi", ".lib", ".tif", ".tiff")
_NEVER_RAW = (".csv", ".tsv", ".txt", ".xml", ".json", ".png", ".jpg", ".yaml", ".yml", ".xlsx", ".zip", ".gz", ".mat")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".dat", ".tab", ".prn")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_USGS_MARK = "splib"


def _existing(base: Path, suffixes: Iterable[str]) -> list[Path]:
    """The files named `base` plus each suffix, in lower case or else upper."""
    found = []
    for suffix in suffixes:
        with suppress(OSError, ValueError):
            names = (base.with_name(base.name + form) for form in (suffix, suffix.upper()))
            found += [name for name in names if name.is_file()][:1]
    return found


def _stem(path: Path) -> Path:
    return path.parent / path.stem


def header_beside(data: Path) -> Path | None:
    return next(iter(_existing(data, [".hdr"]) + _existing(_stem(data), [".hdr"])), None)


def _data_beside(header: Path) -> Path:
    found = _existing(_stem(header), _DATA_SUFFIXES)
    if not found:
        raise InputError(
            f"{header} is a header with no data file beside it. Put the data there as {header.stem}, or with one of "
            f"the endings {', '.join(_DATA_SUFFIXES[1:10])}; or name the data file itself."
        )
    # x.hdr belongs to x.dat rather than to an x.img that has its own x.img.hdr.
    return next((path for path in found if header_beside(path) == header), found[0])


class Found(NamedTuple):
    path: Path  # as it was named
    container: str  # tiff, hdf5, matlab, envi or other
    data: Path
    header: Path | None = None  # ENVI's


def identify(path: Path) -> Found:
    file_size(path)
    named_header = path.suffix.lower() == ".hdr"
    data = _data_beside(path) if named_header else path
    start = first_bytes(data)
    header = path if named_header else header_beside(data)
    if start.startswith(_TIFF_MARKS):
        # Beside both x.tif and x.img, x.hdr describes the raw file.
        shared = header is not None and not named_header and _data_beside_or(header, data) != data
        return Found(path, "tiff", data, None if shared else header)
    if start.startswith(b"MATLAB"):
        return Found(path, "matlab", data)
    if _HDF5_MARK in (start[:8], start[512:520]):
        return Found(path, "hdf5", data)
    if header is not None and (named_header or data.suffix.lower() not in _NEVER_RAW):
        return Found(path, "envi", data, header)
    return Found(path, "other", data)


def _data_beside_or(header: Path, otherwise: Path) -> Path:
    try:
        return _data_beside(header)
    except InputError:
        return otherwise


def cube_files(path: Path) -> list[Path]:
    """Every file whose content shapes how this cube or raster is read: the data first."""
    _, container, data, header = identify(path)
    files = [data] if header is None else [data, header]
    if container == "tiff":
        files += _existing(data, (".aux.xml", ".msk")) + _existing(_stem(data), (".tfw", ".tifw", ".tiffw", ".wld"))
    return files


def class_table_beside(data: Path) -> Path | None:
    return next(iter(_existing(_stem(data), [".csv"]) + _existing(data, [".csv"])), None)


def usgs_title(path: Path) -> str | None:
    """The first line of a USGS splib text file; None for any other file."""
    line = first_words(path, 256).partition("\n")[0]
    return line if "record=" in line.lower().replace(" ", "") and line.lower().startswith((_USGS_MARK, "s0")) else None


def _usgs_role(path: Path) -> str | None:
    title = (usgs_title(path) or "").partition(":")[2].strip().lower()
    return next(
        (role for role in ("wavelength", "bandpass", "resolution", "wavenumber") if title.startswith(role)), None
    )


def _listing(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and path.is_file())


def usgs_wavelength_files(path: Path) -> list[Path]:
    """Where the wavelengths of a USGS spectrum may be: beside it, or one folder up as in the USGS's own archive."""
    folder = path.absolute().parent
    for place in (folder, folder.parent):
        with suppress(OSError, InputError):
            named = sorted(place.glob("*[Ww]ave*.[Tt][Xx][Tt]"))
            if found := [file for file in named if _usgs_role(file) == "wavelength"]:
                return found
    return []


def library_members(paths: Iterable[Path]) -> list[Path]:
    """The files that hold spectra. A shell's wildcard may bring the USGS's lists of wavelengths along: those do not."""
    members = [member for path in paths for member in _members(path)]
    return [member for member in members if _usgs_role(member) is None] or members


def _members(path: Path) -> list[Path]:
    """The file itself, or the files of a folder that hold spectra, in the order of their names."""
    with reading(path):
        if not path.is_dir():
            file_size(path)
            return [path]
    files = _listing(path)
    if len(files) > 2 * limits.LIBRARY_SPECTRA:
        raise InputError(f"{path} holds {len(files):,} files, too many for a library. Copy out those that you need.")
    headers = [file for file in files if file.suffix.lower() == ".hdr"]
    binaries = [_data_beside(header) for header in headers]
    taken = {*binaries, *(class_table_beside(data) for data in binaries)}
    texts = [
        file
        for file in files
        if file.suffix.lower() in _TEXT_SUFFIXES
        and file not in taken
        and not file.name.lower().endswith(".ancillary.txt")
        and not file.name.lower().startswith(("readme", "license", "licence"))
        and _usgs_role(file) is None
    ]
    if not headers + texts:
        raise InputError(f"{path} holds no spectra: no .csv, .txt or ENVI library. Name the folder that has them.")
    return sorted(headers + texts)


def library_files(paths: Iterable[Path]) -> list[Path]:
    """Every file whose content shapes how these libraries are read."""
    files: list[Path] = []
    wavelength_files: dict[Path, list[Path]] = {}
    for member in library_members(paths):
        _, container, data, header = identify(member)
        files.append(data)
        if container == "envi":
            files += [file for file in (header, class_table_beside(data)) if file is not None]
        elif data.parent not in wavelength_files and usgs_title(data):
            wavelength_files[data.parent] = usgs_wavelength_files(data)
    return files + [file for found in wavelength_files.values() for file in found]


def aside(path: Path) -> Path:
    """Where `path` is written first. The name never changes, so what a killed process left is replaced."""
    return path.with_name(f".grca-{path.name}")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: Path) -> None:
    # Some network file systems cannot sync a folder.
    with suppress(OSError):
        sync(folder)


def write_atomically(path: Path, data: bytes) -> None:
    temporary = aside(path)
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError):
            error.filename = str(path)
        raise
    sync_folder(path.parent)

"""Which files make up an input, and how to write one safely. No NumPy or rasterio: a finished rerun needs only this."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from grca_cli.formats.containers import class_table_beside, identify, image_files
from grca_cli.formats.folders import list_library, usgs_title, usgs_wavelength_files
from grca_cli.formats.products import delivery_around, delivery_at
from grca_cli.model import Paths, as_paths


def cube_files(paths: Paths) -> list[Path]:
    """Every file whose content shapes how these are read in place of CUBE."""
    files = []
    for path in as_paths(paths):
        if found := delivery_at(path):
            files += [found.metadata, *found.parts]
        else:
            files += library_files([path]) if path.is_dir() or usgs_title(path) else image_files(path)
    return files


def files_around(paths: Paths) -> list[Path]:
    """The metadata and masks of the delivery whose images these are."""
    images = [identify(path).data.absolute() for path in as_paths(paths) if not path.is_dir()]
    found = delivery_around(images) if images else None
    return [] if found is None else [found.metadata, *(part for part in found.parts if part not in images)]


def library_files(paths: Iterable[Path]) -> list[Path]:
    """Every file whose content shapes how these libraries are read."""
    files: list[Path] = []
    wavelength_files: dict[Path, list[Path]] = {}
    for member in (member for listing in list_library(paths) for member in listing.members):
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

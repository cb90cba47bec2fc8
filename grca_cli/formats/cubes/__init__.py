"""Open a cube in any format."""

import math
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cubes.base import Cube
from grca_cli.formats.files import Found, identify
from grca_cli.formats.hdf5 import list_hdf5
from grca_cli.formats.kinds import CUBES
from grca_cli.formats.text import decoding, file_size, first_words
from grca_cli.wording import some

__all__ = ["Cube", "open_cube"]


def open_cube(path: Path) -> Cube:
    found = identify(path)
    cube = _open(found)
    # Formats that compress can claim any size, and the search for valid pixels would then never end.
    if math.prod(cube.shape) > limits.VALUES_PER_BYTE * max(size := file_size(found.data), 2**16):
        cube.close()
        bands, rows, cols = cube.shape
        raise InputError(
            f"{path} claims {rows} x {cols} pixels and {bands} bands in only {size:,} bytes, so it is empty or "
            "damaged. Export it again."
        )
    return cube


def _open(found: Found) -> Cube:
    path, is_hdf5 = found.path, found.container == "hdf5"
    start = "\n".join(list_hdf5(path)) if is_hdf5 else first_words(found.data)
    for format in CUBES:
        if format.fits(found.container, start):
            with decoding(path):
                cube: Cube = format.load()(found)
            return cube
    if is_hdf5:
        raise InputError(
            f"{path} holds {some(start.splitlines()) or 'nothing'}: it is not an EMIT L2A, PRISMA L2D or NEON "
            "reflectance product. Name one of those, or export its reflectance as GeoTIFF or ENVI."
        )
    raise InputError(
        f"{path} is not a GeoTIFF, MATLAB or HDF5 file, nor raw data with an ENVI header ({path.stem}.hdr) beside it. "
        "Name the image itself, or convert it with gdal_translate. A library goes after -e."
    )

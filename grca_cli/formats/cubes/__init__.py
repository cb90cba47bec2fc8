"""Open a cube in any format. A format's libraries are imported only when a file needs them."""

import math
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.cubes.base import Cube
from grca_cli.formats.files import identify
from grca_cli.formats.text import file_size

__all__ = ["Cube", "open_cube"]


def open_cube(path: Path) -> Cube:
    container, data, header = identify(path)
    cube = _open(path, container, data, header)
    # Formats that compress can claim any size, and the search for valid pixels would then never end.
    if math.prod(cube.shape) > limits.VALUES_PER_BYTE * max(size := file_size(data), 2**16):
        cube.close()
        bands, rows, cols = cube.shape
        raise InputError(
            f"{path} claims {rows} x {cols} pixels and {bands} bands in only {size:,} bytes, so it is empty or "
            "damaged. Export it again."
        )
    return cube


def _open(path: Path, container: str, data: Path, header: Path | None) -> Cube:
    if container == "tiff":
        from grca_cli.formats.cubes.geotiff import GeoTiffCube

        return GeoTiffCube(path, data, header)
    if header is not None:
        from grca_cli.formats.cubes.envi import EnviCube

        return EnviCube(path, data, header)
    if container == "matlab":
        from grca_cli.formats.cubes.matlab import MatlabCube

        return MatlabCube(data)
    if container == "hdf5":
        from grca_cli.formats.cubes.products import open_product

        return open_product(path)
    raise InputError(
        f"{path} is not a GeoTIFF, MATLAB or HDF5 file, nor raw data with an ENVI header ({path.stem}.hdr) beside it. "
        "Name the image itself, or convert it with gdal_translate. A library goes after -e."
    )

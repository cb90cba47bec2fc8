"""Tell which mission's product an HDF5 file is."""

from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.cubes import neon, prisma
from grca_cli.formats.cubes.base import Cube
from grca_cli.formats.cubes.emit import EmitCube
from grca_cli.formats.hdf5 import open_hdf5
from grca_cli.formats.text import decoding


def open_product(path: Path) -> Cube:
    file = open_hdf5(path)
    try:
        with decoding(path):
            if "reflectance" in file and "sensor_band_parameters" in file:
                return EmitCube(path, file)
            if prisma.FIELDS in file:
                return prisma.PrismaCube(path, file)
            for site in file:
                if f"{site}/{neon.DATA}" in file:
                    return neon.NeonCube(path, file, site)
            raise InputError(
                f"{path} holds {', '.join(list(file)[:8]) or 'nothing'}: it is not an EMIT L2A, PRISMA L2D or NEON "
                "reflectance product. Name one of those, or export its reflectance as GeoTIFF or ENVI."
            )
    except InputError:
        file.close()
        raise

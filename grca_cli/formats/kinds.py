"""The formats that are read. A new one is a file in `cubes` or `libraries`, and a line here.

The first that fits a file is taken, and only then is its reader imported.
"""

import re
from importlib import import_module
from typing import Any, NamedTuple


class Format(NamedTuple):
    home: str  # module.name of its reader, in this package
    container: str  # as `files.identify` tells it
    mark: str = ""  # a pattern that the start of the file fits; for HDF5, the paths of its datasets, one a line

    def fits(self, container: str, start: str) -> bool:
        return container == self.container and re.search(self.mark, start, re.I | re.M) is not None

    def load(self) -> Any:
        module, name = self.home.rsplit(".", 1)
        return getattr(import_module(f"{__package__}.{module}"), name)


# Each is a `Cube` that is made from a `files.Found`.
CUBES = (
    Format("cubes.geotiff.GeoTiffCube", "tiff"),
    Format("cubes.envi.EnviCube", "envi"),
    Format("cubes.matlab.MatlabCube", "matlab"),
    Format("cubes.emit.EmitCube", "hdf5", r"^reflectance$[\s\S]*^sensor_band_parameters$"),
    Format("cubes.prisma.PrismaCube", "hdf5", r"^HDFEOS/SWATHS/PRS_L2D_HCO$"),
    Format("cubes.neon.NeonCube", "hdf5", r"^[^/\n]+/Reflectance/Reflectance_Data$"),
)

# Each is a function from a `files.Found` to a list of `Spectra`.
LIBRARIES = (
    Format("libraries.envi.read_envi_library", "envi"),
    Format("libraries.matlab.read_matlab_library", "matlab"),
    Format("libraries.plot.read_plot_file", "other", r"\AENVI ASCII Plot File"),
    Format("libraries.usgs.read_usgs", "other", r"\A(splib|s0).*record *="),
    Format("libraries.ecostress.read_ecostress", "other", r"\A(?=[\s\S]*^ *name *:)[\s\S]*^ *x units *:"),
    Format("libraries.table.read_table", "other"),
)

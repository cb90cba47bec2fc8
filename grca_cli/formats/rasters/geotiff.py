"""Write tiled GeoTIFF."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from grca_cli.formats import gdal
from grca_cli.model import Array, Grid, Window


def write_geotiff(
    path: Path,
    grid: Grid,
    names: Sequence[str],
    blocks: Iterable[tuple[Window, Array]],
    dtype: str,
    wavelengths: Array | None,
    compress: bool,
) -> None:
    # A cube is sampled in small windows, and a small image should not be padded to a large tile.
    largest = 256 if wavelengths is None else 64
    height, width = (min(largest, max(16, 1 << (side - 1).bit_length())) for side in (grid.rows, grid.cols))
    profile = {
        "driver": "GTiff",
        "height": grid.rows,
        "width": grid.cols,
        "count": len(names),
        "dtype": dtype,
        "nodata": 255 if dtype == "uint8" else np.nan,
        "tiled": True,
        "blockysize": height,
        "blockxsize": width,
        "interleave": "band",
        "photometric": "minisblack",
        "bigtiff": "if_safer",
        **({"compress": "deflate", "zlevel": 1} if compress else {}),
        **gdal.placement(grid),
    }
    with gdal.session(GDAL_PAM_ENABLED="NO"), gdal.open_dataset(path.absolute(), "w", **profile) as dataset:
        dataset.descriptions = tuple(names)
        if wavelengths is not None:
            dataset.update_tags(reflectance_scale_factor="1")
            for band, value in enumerate(wavelengths, 1):
                dataset.update_tags(band, wavelength=repr(float(value)), wavelength_units="Nanometers")
        for window, values in blocks:
            dataset.write(values, window=tuple((part.start, part.stop) for part in window.slices))

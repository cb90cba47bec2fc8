"""Write band-sequential ENVI images. Not through GDAL, whose writes can fail in silence."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from grca_cli.formats.map_info import header_lines
from grca_cli.formats.rasters.looks import Look, nodata_of
from grca_cli.model import Array, Grid, Window

_SAFE = str.maketrans(",{}", ";()")
_TYPES = {"uint8": 1, "uint16": 12, "float32": 4}


def stored_name(name: str, format: str) -> str:
    """A band's name as a file of this format gives it back."""
    if format != "envi":
        return name
    # Commas and braces delimit the list, and a line that starts with a semicolon is a comment.
    return " ".join(name.translate(_SAFE).split()).lstrip("; ") or "_"


def write_envi(
    data: Path,
    header: Path,
    grid: Grid,
    names: Sequence[str],
    blocks: Iterable[tuple[Window, Array]],
    dtype: str,
    wavelengths: Array | None,
    look: Look | None,
) -> None:
    size = np.dtype(dtype).itemsize
    with data.open("wb") as file:
        for window, values in blocks:
            for band, plane in enumerate(values.astype(np.dtype(dtype).newbyteorder("<"), copy=False)):
                for row, piece in enumerate([plane] if window.width == grid.cols else plane, window.row):
                    file.seek(((band * grid.rows + row) * grid.cols + window.col) * size)
                    file.write(piece)
    text = (
        f"ENVI\nsamples = {grid.cols}\nlines = {grid.rows}\nbands = {len(names)}\nheader offset = 0\n"
        f"file type = ENVI {'Classification' if look and look.classes else 'Standard'}\ndata type = {_TYPES[dtype]}\n"
        f"interleave = bsq\nbyte order = 0\ndata ignore value = {nodata_of(dtype)}\n{header_lines(grid)}"
    )
    if wavelengths is not None:
        text += "reflectance scale factor = 1\nwavelength units = Nanometers\n"
        text += _list("wavelength", (repr(float(value)) for value in wavelengths))
    if look:
        text += "".join(f"{key.lower().replace('_', ' ')} = {value}\n" for key, value in look.tags.items())
    if look and look.classes:
        every, colours = range(max(look.classes) + 1), look.colours
        text += f"classes = {len(every)}\n"
        text += _list("class lookup", (", ".join(map(str, colours.get(value, (0, 0, 0)))) for value in every))
        text += _list("class names", (stored_name(look.classes.get(value, "Unclassified"), "envi") for value in every))
    header.write_bytes((text + _list("band names", (stored_name(name, "envi") for name in names))).encode())


def _list(key: str, items: Iterable[str]) -> str:
    # One item a line: GDAL gives up at a long line.
    return f"{key} = {{\n" + ",\n".join(items) + "}\n"

"""Decode each large compressed block of an image once. GDAL would decode it again for every tile that touches it."""

import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats import gdal
from grca_cli.formats.raw import RawArray
from grca_cli.formats.scratch import CHUNK_BYTES, ScratchFile, ScratchFolder, inflated, making_room
from grca_cli.formats.text import first_bytes
from grca_cli.model import Array, Window

STREAMED_BYTES = 2**23  # a strip over this size is decoded a few rows at a time
_CODECS = {"DEFLATE": 8, "LZW": 5, "PACKBITS": 32773, "ZSTD": 50000, "LZMA": 34925}


class Blocks:
    """The blocks that have been decoded, as raw arrays in a temporary file."""

    def __init__(self, path: Path, shape: tuple[int, int, int], dtype: str, block: tuple[int, int]) -> None:
        self.path, self.shape, self.dtype, self.block = path, shape, np.dtype(dtype), block
        self._scratch: ScratchFile | None = None
        self._arrays: dict[Window, RawArray] = {}

    def read(
        self, window: Window, bands: Sequence[int], decode: Callable[[Window], tuple[str, Iterator[Array]]]
    ) -> Array:
        """`decode` gives a block's interleave, and its values in pieces."""
        values = np.empty((len(bands), window.height, window.width), self.dtype)
        height, width = self.block
        for row in range(window.row - window.row % height, window.row + window.height, height):
            for col in range(window.col - window.col % width, window.col + window.width, width):
                block = Window(row, col, height, width).clipped(Window(0, 0, *self.shape[1:]))
                if block not in self._arrays:
                    self._arrays[block] = self._store(block, *decode(block))
                part = block.clipped(window)
                piece = self._arrays[block].read(part.within(block), bands)
                if part == window:
                    return piece
                values[:, *part.within(window).slices] = piece
        return values

    def _store(self, block: Window, interleave: str, pieces: Iterator[Array]) -> RawArray:
        self._scratch = self._scratch or ScratchFile(self.path)
        start, size = self._scratch.append(np.ascontiguousarray(piece, self.dtype) for piece in pieces)
        shape = (self.shape[0], block.height, block.width)
        if size != np.prod(shape) * self.dtype.itemsize:
            raise InputError(f"{self.path} has a damaged strip at row {block.row}. Copy or export it again.")
        return RawArray(self.path, shape, self.dtype, interleave, start, (), self._scratch)


class Strip(NamedTuple):
    offset: int
    size: int
    rows: int
    row_bytes: int


def stream_strip(path: Path, dataset: Any, block: Window, number: int) -> tuple[str, Iterator[Array]] | None:
    """A TIFF's strip with no more than a few rows in memory. None for the rare kinds that only GDAL can decode."""
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    codec, predictor = _CODECS.get(structure.get("COMPRESSION")), int(structure.get("PREDICTOR", 1))
    samples = dataset.count if structure.get("INTERLEAVE") == "PIXEL" else 1
    dtype = np.dtype(dataset.dtypes[0]).newbyteorder("<" if first_bytes(path, 1) == b"I" else ">")
    strips = []
    for band in range(1, dataset.count // samples + 1):
        offset, size = (
            int(dataset.get_tag_item(f"BLOCK_{key}_0_{number}", "TIFF", band) or 0) for key in ("OFFSET", "SIZE")
        )
        strips.append(Strip(offset, size, block.height, block.width * samples * dtype.itemsize))
    if codec is None or "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE") or not all(strip.size for strip in strips):
        return None
    pieces = (rows for strip in strips for rows in _rows(path, codec, strip))
    return "bip" if samples > 1 else "bsq", (_unpredicted(rows, dtype, samples, predictor) for rows in pieces)


def _chunks(path: Path, strip: Strip) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(strip.offset)
        for start in range(0, strip.size, CHUNK_BYTES):
            yield file.read(min(CHUNK_BYTES, strip.size - start))


def _rows(path: Path, codec: int, strip: Strip) -> Iterator[Array]:
    if codec == _CODECS["DEFLATE"]:
        return _in_rows(inflated(_chunks(path, strip)), strip)
    if codec == _CODECS["LZW"] and next(_chunks(path, strip))[:1] == b"\x80":  # before TIFF 5 it began otherwise
        from grca_cli.formats.lzw import unpacked

        return _in_rows(unpacked(_chunks(path, strip)), strip)
    return _rows_from_gdal(path, codec, strip)


def _in_rows(chunks: Iterator[bytes], strip: Strip) -> Iterator[Array]:
    rest, left = b"", strip.rows
    for chunk in chunks:
        rest += chunk
        rows = min(left, len(rest) // strip.row_bytes)
        yield np.frombuffer(rest, np.uint8, rows * strip.row_bytes).reshape(rows, strip.row_bytes)
        rest, left = rest[rows * strip.row_bytes :], left - rows
        if not left:
            return


def _rows_from_gdal(path: Path, codec: int, strip: Strip) -> Iterator[Array]:
    """GDAL decodes a strip row by row only in an image of bytes over 2,000 rows high, so it is shown as one."""
    start, height, step = 256, max(strip.rows, 2001), max(1, CHUNK_BYTES // strip.row_bytes)
    tags = {256: strip.row_bytes, 257: height, 258: 8, 259: codec, 262: 1, 273: start, 278: height, 279: strip.size}
    entries = b"".join(struct.pack("<HHQQ", tag, 16, 1, value) for tag, value in tags.items())
    scratch = ScratchFolder(path)
    with making_room(path), (shown := scratch.path / "strip.tif").open("wb") as file:
        file.write((b"II+\0" + struct.pack("<HHQQ", 8, 0, 16, len(tags)) + entries).ljust(start, b"\0"))
        file.writelines(_chunks(path, strip))
    with gdal.session(GDAL_CACHEMAX=2 * CHUNK_BYTES), gdal.open_dataset(shown, driver="GTiff") as dataset:
        for row in range(0, strip.rows, step):
            yield dataset.read(1, window=((row, min(row + step, strip.rows)), (0, strip.row_bytes)))


def _unpredicted(rows: Array, dtype: np.dtype, samples: int, predictor: int) -> Array:
    """Values from rows of bytes, by TIFF's predictors: 2 holds differences, and 3 those of floats' bytes, sorted."""
    count, size = len(rows), dtype.itemsize
    if predictor == 1 or not count:
        return rows.view(dtype)
    if predictor == 2:
        whole = np.dtype(f"u{size}")
        steps = rows.view(whole.newbyteorder(dtype.byteorder)).reshape(count, -1, samples)
        return steps.cumsum(axis=1, dtype=whole).view(dtype.newbyteorder("="))
    planes = rows.reshape(count, -1, samples).cumsum(axis=1, dtype=np.uint8).reshape(count, size, -1)
    return np.ascontiguousarray(planes.transpose(0, 2, 1)).view(dtype.newbyteorder(">"))

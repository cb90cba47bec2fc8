"""GeoTIFF cubes. The format has no one place for wavelengths, so each known place is tried in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags

from grca_cli.errors import InputError
from grca_cli.formats import gdal
from grca_cli.formats.cubes.base import Cube
from grca_cli.formats.cubes.envi import describe_bands
from grca_cli.formats.files import Found
from grca_cli.formats.headers import Header, read_header
from grca_cli.formats.map_info import grid_from_header
from grca_cli.formats.text import file_size
from grca_cli.formats.wavelengths import from_band_names
from grca_cli.model import Array, CubeInfo, Grid, Notice, Window

_BAND_KEYS = ("wavelength", "fwhm", "bbl")


def _folded(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace("_", " "): value.strip().strip("{}[]").strip() for key, value in tags.items()}


class GeoTiffCube(Cube):
    def __init__(self, found: Found) -> None:
        path, _, data, self._header = found
        self._data = data
        # Direct reads of uncompressed files skip the block cache, and the parts of strips outside the window.
        with gdal.decoding(data, GTIFF_DIRECT_IO="YES"):
            self.dataset = gdal.open_dataset(data.absolute(), driver="GTiff")
            super().__init__(path, (self.dataset.count, self.dataset.height, self.dataset.width))
            if self.dataset.dtypes[0].startswith("complex"):
                raise InputError(f"{path} holds complex numbers, not reflectance. Is it the right file?")
            self._require_last_blocks()

    def _require_last_blocks(self) -> None:
        """A file that was cut short would otherwise fail only when its last tile is reached."""
        bands, rows, cols = self.shape
        height, width = self.dataset.block_shapes[0]
        place = f"{(cols - 1) // width}_{(rows - 1) // height}"
        for band in {1, bands}:
            items = (self.dataset.get_tag_item(f"BLOCK_{key}_{place}", "TIFF", band) for key in ("OFFSET", "SIZE"))
            end, size = sum(int(item or 0) for item in items), file_size(self._data)
            if end > size:
                raise InputError(f"{self._data} has {size:,} bytes, but needs at least {end:,}. Copy the file again.")

    def close(self) -> None:
        with gdal.session():
            self.dataset.close()

    def read(self, window: Window, bands: Sequence[int]) -> Array:
        with gdal.decoding(self._data):
            if self.dataset.interleaving != Interleaving.pixel or self.shape[0] == 1:
                return self.dataset.read([int(band) + 1 for band in bands], window=_ranges(window))
            # GDAL copies whole pixels four times as fast as it separates their bands.
            pixels = np.empty((window.height, window.width, self.shape[0]), self.dataset.dtypes[0])
            self.dataset.read(window=_ranges(window), out=pixels.transpose(2, 0, 1))
        values = np.empty((len(bands), window.height, window.width), pixels.dtype)
        picks = slice(None) if list(bands) == list(range(self.shape[0])) else np.asarray(bands)
        for row, line in enumerate(pixels):
            values[:, row] = line.T[picks]
        return values

    def band_names(self) -> Sequence[str | None]:
        with gdal.decoding(self._data):
            return self.dataset.descriptions

    def footprint(self, window: Window) -> Array | None:
        if not self._has_mask:
            return None
        with gdal.decoding(self._data):
            return self.dataset.read_masks(1, window=_ranges(window)) != 0

    @cached_property
    def _has_mask(self) -> bool:
        with gdal.decoding(self._data):
            return MaskFlags.per_dataset in self.dataset.mask_flag_enums[0]

    @cached_property
    def grid(self) -> Grid:
        with gdal.decoding(self._data):
            return gdal.grid_of(self.dataset)

    def _describe(self) -> CubeInfo:
        grid, notices, beside = self.grid, [], Header(self.path, {})
        if self._header is not None:
            header = read_header(self._header)
            if tuple(header.number(key) for key in ("bands", "lines", "samples")) == self.shape:
                beside = header
            else:
                message = f"{header.path} describes an image of another size than {self._data.name}, and is ignored."
                notices.append(Notice("stale_header", message))
        if grid.transform is None and beside.text("map info"):
            grid = grid_from_header(beside, grid.rows, grid.cols)
        with gdal.decoding(self._data):
            merged = Header(self.path, self._merged_fields(beside))
            info = describe_bands(merged, self.path, "GeoTIFF", grid, self.shape[0], tuple(notices))
            gains, offsets = np.array(self.dataset.scales), np.array(self.dataset.offsets)
            if np.any(gains != 1) or offsets.any():
                info = replace(info, gains=gains, offsets=offsets)
            alphas = {band for band, role in enumerate(self.dataset.colorinterp) if role == ColorInterp.alpha}
            nodata = info.nodata if self.dataset.nodata is None else self.dataset.nodata
        return replace(info, nodata=nodata, bad_bands=tuple(sorted({*info.bad_bands, *alphas})))

    def _merged_fields(self, beside: Header) -> dict[str, str]:
        """The metadata as the fields of one ENVI header. Wavelengths, widths and their unit come from one place."""
        places = list(self._places(beside))
        fields = {key: value for place in reversed(places) for key, value in place.items() if value}
        place = next((place for place in places if place.get("wavelength")), {})
        fields["wavelength"] = place.get("wavelength", "")
        fields["wavelength units"] = place.get("wavelength units") or place.get("wavelength unit", "")
        fields["fwhm"] = place.get("fwhm", "")
        if not fields["fwhm"] and beside.text("wavelength") and beside.text("fwhm"):
            widths = describe_bands(beside, self.path, "", self.grid, self.shape[0]).widths
            if widths is not None and (centres := Header(self.path, fields).numbers("wavelength", self.shape[0])):
                fields["fwhm"] = _joined(widths / (1000 if max(centres) < 100 else 1))
        return fields

    def _places(self, beside: Header) -> Iterator[dict[str, str]]:
        dataset, numbers = self.dataset, range(1, self.shape[0] + 1)
        whole = _folded(dataset.tags())
        bands = [_folded(dataset.tags(number)) for number in numbers]
        listed = {
            key: ",".join(tags[key] for tags in bands) for key in _BAND_KEYS if all(key in tags for tags in bands)
        }
        if any("bbl" in tags for tags in bands):
            listed["bbl"] = ",".join(tags.get("bbl", "1") for tags in bands)
        if centres := _named([tags.get("wavelength") for tags in bands]):
            listed |= {key: value for key, value in centres.items() if value}
        yield {key: value for key, value in (whole | bands[0]).items() if key.startswith("wavelength unit")} | listed
        yield self._fitting(_folded(dataset.tags(ns="ENVI")))
        yield _named(dataset.descriptions)
        yield _named([whole.get(f"band {number}") for number in numbers])
        yield self._fitting({"wavelength": whole.get("wavelengths", "")} | whole)
        yield beside.fields
        imagery = [dataset.tags(number, ns="IMAGERY") for number in numbers]
        yield {"wavelength units": "um"} | {
            key: ",".join(tags[name] for tags in imagery)
            for key, name in (("wavelength", "CENTRAL_WAVELENGTH_UM"), ("fwhm", "FWHM_UM"))
            if all(name in tags for tags in imagery)
        }

    def _fitting(self, fields: dict[str, str]) -> dict[str, str]:
        """Without the lists that GDAL copied unchanged when it took a subset of the bands."""
        lists = (*_BAND_KEYS, "good wavelengths", "data gain values", "data offset values")
        return {
            key: value
            for key, value in fields.items()
            if key not in lists or len(value.replace(",", " ").split()) == self.shape[0]
        }


def _ranges(window: Window) -> tuple[tuple[int, int], ...]:
    return tuple((part.start, part.stop) for part in window.slices)


def _joined(values: Sequence[float] | Array) -> str:
    return ",".join(repr(float(value)) for value in values)


def _named(names: Sequence[str | None]) -> dict[str, str]:
    centres, unit = from_band_names(names)
    return {} if centres is None else {"wavelength": _joined(centres), "wavelength units": unit}

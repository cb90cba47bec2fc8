"""What a delivery's metadata say, and the cube that they make of its files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.archives import Archive
from grca_cli.formats.cubes import Cube, open_cube
from grca_cli.formats.cubes.base import with_plain_scale
from grca_cli.formats.cubes.stack import StackCube
from grca_cli.formats.rasters.masks import Mask, Meaning
from grca_cli.model import NOTE, Array, CubeInfo, Notice, Window
from grca_cli.settings.sensors import SENSORS, band_key
from grca_cli.wording import some


class OtherProduct(InputError):
    """The metadata are sound, but do not describe these images as reflectance."""


@dataclass(frozen=True)
class Product:
    images: Sequence[Path]
    facts: dict[str, Any]  # fields of CubeInfo
    masks: dict[Path, Meaning]
    masked: str  # what they leave out, in words
    missing: tuple[float, ...] = ()  # stored values that are no measurement
    resolution: float | None = None


def sensor_bands(sensor: str, images: Sequence[Path]) -> dict[str, Any]:
    """The facts of images that hold a band each, and are named after it."""
    names, known = tuple(band_key(image.stem) for image in images), SENSORS[sensor].bands
    for image, name in zip(images, names, strict=True):
        if name not in known or names.count(name) > 1:
            raise InputError(f"{image} is not a reflective band of {sensor}, or repeats one. Leave it out.")
    centres, widths = np.array([known[name] for name in names]).T
    return {"sensor": sensor, "band_names": names, "wavelengths": centres, "widths": widths}


class DeliveredCube(Cube):
    def __init__(self, path: Path, product: Product, *, keep_clouds: bool, archive: Archive | None = None) -> None:
        self._product, self._archive = product, archive  # which holds the files
        for image in product.images:
            if not image.is_file():
                raise InputError(f"{image} is missing. Download the product again, or name the bands that you have.")
        parts = [_open_part(image) for image in product.images]
        is_plain = len(parts) == 1 and not (product.missing or product.resolution)
        self._cube = parts[0] if is_plain else StackCube(path, parts, product.resolution, product.missing)
        super().__init__(path, self._cube.shape)
        self.is_costly = True
        if (stated := len(product.facts["wavelengths"])) != self.shape[0]:
            raise OtherProduct(
                f"{parts[0].path} has {self.shape[0]} bands, but its metadata list {stated}. Download it again."
            )
        self._masks, self._notices = ([], []) if keep_clouds else self._open_masks()

    def _open_masks(self) -> tuple[list[Mask], list[Notice]]:
        masks, product = [], self._product
        for file in filter(Path.is_file, product.masks):
            try:
                masks.append(Mask(file, self._cube.info.grid, "its image", product.masks[file]))
            except InputError as error:
                if self.path.absolute().stem in (image.stem for image in product.images):  # which may have been cropped
                    return [], [Notice("no_cloud_mask", f"Clouds are unmixed too. {error}")]
                raise InputError(f"{error} Or go without the product's masks, by --keep-clouds.") from None
        if not masks:
            message = f"{self.path} lacks its cloud mask, so clouds are unmixed too. Download it, or give --mask."
            return [], [Notice("no_cloud_mask", message)]
        names = some((mask.path.name for mask in masks), 3)
        return masks, [Notice(NOTE, f"Left out {product.masked}, as marked in {names}. --keep-clouds keeps them.")]

    def _describe(self) -> CubeInfo:
        facts: dict[str, Any] = {"path": self.path, "scale": None, "gains": None, "offsets": None}
        facts |= {key: value for key, value in self._product.facts.items() if value is not None}
        info = with_plain_scale(replace(self._cube.info, **facts))
        offset = "" if info.offsets is None else f", offset {some((f'{value:.7g}' for value in info.offsets), 3)}"
        scale = "a gain for each band" if info.scale is None else f"scale {info.scale:.7g}"
        note = (
            f"{info.format} of {info.date or 'unknown date'}: took the wavelengths, {scale}{offset} from its metadata."
        )
        return replace(info, notices=(*info.notices, Notice(NOTE, note), *self._notices))

    def read(self, window: Window, bands: Sequence[int]) -> Array:
        return self._cube.read(window, bands)

    def footprint(self, window: Window) -> Array | None:
        kept = [self._cube.footprint(window), *(mask.keeps(window) for mask in self._masks)]
        return np.all(known, axis=0) if (known := [part for part in kept if part is not None]) else None

    def close(self) -> None:
        self._cube.close()
        for mask in self._masks:
            mask.close()


def _open_part(image: Path) -> Cube:
    if not image.stat().st_size:
        raise InputError(f"{image} is empty. Download the product again.")
    return open_cube(image)

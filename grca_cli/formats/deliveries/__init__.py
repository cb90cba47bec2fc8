"""Open what stands in place of CUBE: an image, a stack of them, or a delivery as its folder, archive or metadata."""

from collections.abc import Sequence
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.formats.archives import Archive
from grca_cli.formats.containers import identify
from grca_cli.formats.cubes import Cube, open_cube
from grca_cli.formats.cubes.stack import StackCube
from grca_cli.formats.deliveries.base import DeliveredCube, OtherProduct
from grca_cli.formats.products import delivery_around, delivery_at, locate

__all__ = ["is_delivery", "open_image"]


def is_delivery(path: Path) -> bool:
    if not path.is_dir() and identify(path).container == "archive":
        archive = Archive(path)
        return locate(path, archive.files, is_complete=True) is not None
    return delivery_at(path) is not None


def open_image(paths: Sequence[Path], resolution: float | None = None, keep_clouds: bool = False) -> Cube:
    path = paths[0]
    if len(paths) == 1 and (found := delivery_at(path)):
        return DeliveredCube(path, found.kind.load()(found, (), resolution), keep_clouds=keep_clouds)
    if len(paths) == 1 and identify(path).container == "archive":
        return _from_archive(Archive(path), resolution, keep_clouds)
    # A shell's wildcard brings both files of an ENVI pair.
    files = list({found.data: found for found in map(identify, paths)}.values())
    images = [found.data.absolute() for found in files]
    if found := delivery_around(images):
        try:
            return DeliveredCube(path, found.kind.load()(found, images, resolution), keep_clouds=keep_clouds)
        except OtherProduct:
            pass
    if len(files) == 1 and resolution is None:
        return open_cube(path)
    for file in files:
        if file.container not in ("tiff", "jp2", "envi", "vrt"):
            raise InputError(f"{file.path} cannot be stacked or regridded: it is not GeoTIFF, JPEG 2000, ENVI or VRT.")
    return StackCube(path, [open_cube(file.path) for file in files], resolution)


def _from_archive(archive: Archive, resolution: float | None, keep_clouds: bool) -> Cube:
    with archive.naming():
        if (found := locate(archive.path, archive.files, is_complete=True)) is None:
            raise InputError(f"{archive.path} holds no Sentinel-2, Landsat or EnMAP product. Unpack it.")
        archive.unpack([found.metadata])
        product = found.kind.load()(found, (), resolution)
        stems = {file.stem for file in (*product.images, *product.masks)}
        archive.unpack(part for part in found.parts if part.stem in stems)
        return DeliveredCube(archive.path, product, keep_clouds=keep_clouds, archive=archive)

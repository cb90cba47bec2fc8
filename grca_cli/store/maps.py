"""Write a run's maps, and tell whether they are still as written."""

import zlib
from collections.abc import Callable
from pathlib import Path

from grca_cli.errors import InputError
from grca_cli.model import Array, Grid, Layer, Window
from grca_cli.store.folder import RunFolder
from grca_cli.store.manifest import Manifest


def write_map(folder: RunFolder, layer: Layer, format: str, grid: Grid, read: Callable[[Window], Array]) -> list[int]:
    """Returns the checksums to keep in the manifest."""
    from grca_cli.formats.rasters import write_raster

    files = folder.raster_files(layer, format)
    values = write_raster(files[0], grid, layer.bands, read, layer.dtype)
    return [_checksum(files), values]


def _checksum(files: list[Path]) -> int:
    checksum = 0
    for path in files:
        with path.open("rb", buffering=0) as file:
            while block := file.read(2**20):
                checksum = zlib.crc32(block, checksum)
    return checksum


def is_intact(folder: RunFolder, manifest: Manifest, layer: Layer) -> bool:
    """A GIS may add overviews or statistics to a map, so a file that has changed is judged by its values."""
    files = folder.raster_files(layer, manifest.settings["format"])
    try:
        if layer.key not in manifest.checksums:  # release 0.1.0 kept only sizes
            return all(path.stat().st_size >= manifest.results.get(path.name, 0) for path in files if layer.public)
        of_files, of_values = manifest.checksums[layer.key]
        if _checksum(files) == of_files:
            return True
        from grca_cli.formats.rasters import checksum_of_values

        return checksum_of_values(files[0]) == of_values
    except (OSError, InputError):
        return False


def holds_results(folder: RunFolder, manifest: Manifest) -> bool:
    """Whether all that `unmix` wrote is there."""
    maps = {folder.raster_files(layer, manifest.settings["format"])[0]: layer for layer in manifest.layers}
    for name, size in manifest.results.items():
        if (path := folder.path / name) in maps:
            if not is_intact(folder, manifest, maps[path]):
                return False
        elif not path.is_file() or path.stat().st_size < size:
            return False
    return True

"""`endmembers`: take a library from the cube, one tile at a time."""

import logging
from pathlib import Path

import numpy as np

from grca_cli.commands.regions import Extracted, region_means
from grca_cli.engine.tiles import cut_tiles, tile_shape
from grca_cli.errors import InputError
from grca_cli.formats.files import cube_files, write_atomically
from grca_cli.formats.tables import csv_bytes, write_library
from grca_cli.inputs.opening import open_source
from grca_cli.inputs.source import Source
from grca_cli.inputs.survey import sample_cube
from grca_cli.maths import extraction
from grca_cli.model import NOTE, Array, Patch, Paths, Window
from grca_cli.report import charts
from grca_cli.settings import LARGEST_DEFAULT_TILE, ExtractionSettings
from grca_cli.store.folder import make_folder

log = logging.getLogger(__name__)
_SMOOTHING = {"nfindr": 3, "vca": 1}
_MOST_CANDIDATES = 200_000  # beyond which only the outermost are kept


class CleanScene:
    """Reads the valid pixels that are not outliers."""

    def __init__(self, source: Source, sample: Array, count: int) -> None:
        self.source, self.filter = source, extraction.learn_filter(sample, count)

    def read(self, window: Window) -> Patch:
        patch = self.source.read(window)
        return patch.only(self.filter.keeps(patch.spectra)) if patch.count else patch


def extract_endmembers(cube: Paths, settings: ExtractionSettings) -> str:
    files = _outputs(cube, settings)
    source, cells = sample_cube(open_source(cube, settings), settings)
    sample = np.hstack([cell.spectra for cell in cells])
    if settings.regions:
        found = region_means(source, settings.regions)
    else:
        found = _purest(CleanScene(source, sample, settings.count or 1), sample, settings)
    for code, message in source.remarks():
        log.log(logging.INFO if code == NOTE else logging.WARNING, message)

    make_folder(files[0].parent)
    spectra = found.spectra
    if source.wavelengths is None:  # bands are then matched by their order, so the dropped ones stay, as gaps
        spectra = np.full((source.info.bands, len(found.names)), np.nan)
        spectra[list(source.bands)] = found.spectra
    write_library(files[0], found.names, spectra, source.wavelengths)
    places = found.places + source.window[:2]
    a, b, c, d, e, f = source.info.grid.transform or (0,) * 6
    rows = [
        [
            name,
            row,
            col,
            *((a * (col + 0.5) + b * (row + 0.5) + c, d * (col + 0.5) + e * (row + 0.5) + f) if a or b else ("", "")),
            pixels,
        ]
        for name, (row, col), pixels in zip(found.names, places.tolist(), found.pixels, strict=True)
    ]
    write_atomically(files[1], csv_bytes([["material", "row", "col", "x", "y", "pixels"], *rows]))
    write_atomically(
        files[2], charts.library(charts.Bands.of(source.wavelengths, source.bands), found.names, found.spectra)
    )
    lines = [
        f"{name}  row {row:g}, column {col:g}, pixels averaged: {pixels:,}" for name, row, col, _, _, pixels in rows
    ]
    return "\n".join([*lines, f"Wrote {', '.join(map(str, files))}"])


def _outputs(cube: Paths, settings: ExtractionSettings) -> list[Path]:
    library = settings.output
    if library is None or library.is_dir() or library.suffix.lower() not in (".csv", ".txt"):
        raise InputError("The library is written as CSV. Name it, as in -o library.csv.")
    if (settings.count is None) == (settings.regions is None):
        raise InputError("Give either -n COUNT, for that many endmembers, or --regions RASTER.")
    files = [library, library.with_name(f"{library.stem}_positions.csv"), library.with_suffix(".png")]
    for path in (*cube_files(cube), settings.wavelength_file):
        if path and path.resolve() in [file.resolve() for file in files]:
            raise InputError(f"{path} is an input, and would be replaced. Choose another -o.")
    if library.exists() and library.stat().st_size and not (settings.overwrite or files[1].exists()):
        raise InputError(f"{library} exists, and grca did not write it. Choose another -o, or use --overwrite.")
    return files


def _purest(scene: CleanScene, sample: Array, settings: ExtractionSettings) -> Extracted:
    count, side, grid = settings.count or 1, settings.smoothing or _SMOOTHING[settings.method], scene.source.grid
    kept = scene.filter.keeps(sample)
    space = extraction.learn_subspace(sample[:, kept], count) if kept.any() else None
    if space is None or space.rank < count:
        raise InputError(
            f"The pixels of {scene.source.info.path} have rank {space.rank if space else 0}, so they cannot hold "
            f"{count} endmembers. Give a smaller -n."
        )
    generator = np.random.default_rng(settings.seed)
    points, places = np.zeros((count, 0)), np.zeros((0, 2), int)
    for tile in cut_tiles(grid, tile_shape(grid, LARGEST_DEFAULT_TILE), side // 2):
        patch, core = scene.read(tile.window), tile.core.within(tile.window).slices
        dense = np.zeros((count, *patch.valid.shape))
        dense[:, patch.valid] = extraction.coordinates(space, patch.spectra, settings.method)
        neighbours, valid = extraction.box_sums(patch.valid * 1.0, side)[core], patch.valid[core]
        points = np.hstack([points, extraction.box_sums(dense, side)[:, *core][:, valid] / neighbours[valid]])
        places = np.vstack([places, np.argwhere(valid) + tile.core[:2]])
        if len(places) > _MOST_CANDIDATES:
            outer = extraction.outermost(points, generator)
            points, places = points[:, outer], places[outer]
    search = extraction.vertex_components if settings.method == "vca" else extraction.largest_simplex
    chosen = np.sort(search(points, generator))
    if len(set(chosen)) < count:
        raise InputError(
            f"{scene.source.info.path} has too few distinct pixels for {count} endmembers. "
            "Give a smaller -n, or --smoothing 1."
        )
    squares = [Window(row - (side - 1) // 2, col - (side - 1) // 2, side, side) for row, col in places[chosen].tolist()]
    patches = [scene.read(square.clipped(grid.whole)) for square in squares]
    spectra = np.column_stack([patch.spectra.mean(axis=1, dtype=np.float64) for patch in patches])
    return Extracted(
        [f"material_{index + 1}" for index in range(count)], spectra, places[chosen], [patch.count for patch in patches]
    )

"""How time and memory grow with the pixels, and that they do not depend on how the pixels are arranged."""

import numpy as np
import rasterio

from benchmarks.tools import Bench, Scene, Usage, python
from grca_cli.methods import METHODS
from grca_cli.report.tables import Table


def _row(title: str, first: Usage, second: Usage) -> list[str]:
    ratios = (f"{other / own:.2f}" for own, other in zip(first, second, strict=True))
    return [title, *(f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB" for usage in (first, second)), *ratios]


def _growth(bench: Bench) -> None:
    scenes, rows = [bench.scene(size, 3, 60) for size in ("512x512", "1620x1620")], []
    for method, entry in METHODS.items():
        options = ["--method", method, *["--iterations", 100] * ("iterations" in entry.options)]
        rows.append(_row(method, *(scene.unmix(*options, tries=1) for scene in scenes)))
        for command in (["detect", "--quiet"], ["evaluate"], ["report", "--quiet"]) * (method == "grca+"):
            usages = (python("-m", "grca_cli", *command, scene.folder / "run") for scene in scenes)
            rows.append(_row(f"  {command[0]}", *usages))
    header = ["", "512 x 512", "1620 x 1620", "time", "memory"]
    print(Table("Ten times the pixels: 60 bands, 3 materials", header, rows).text(), flush=True)


def _masked(scene: Scene, scattered: bool) -> Usage:
    with rasterio.open(scene.folder / "cube.tif") as cube:
        profile, places = cube.profile | {"count": 1, "dtype": "uint8", "nodata": None}, np.arange(np.prod(cube.shape))
    kept = (np.random.default_rng(0).permutation(places) if scattered else places) < 0.03 * len(places)
    with rasterio.open(mask := scene.folder / "mask.tif", "w", **profile) as raster:
        raster.write(kept.reshape(1, profile["height"], -1).astype(np.uint8))
    return scene.unmix("--mask", mask, "--iterations", 100, tries=1)


def _shapes(bench: Bench) -> None:
    many, auto = bench.scene("400x400", 12, 100), ("--method", "auto")
    rows = [_row("grca+, 3% of 400 x 400, 12 materials: packed, scattered", _masked(many, False), _masked(many, True))]
    for title, twins, options in (
        ("grca+: 140 x 140, 1 x 19600", (("140x140", 3, 60), ("1x19600", 3, 60)), ()),
        ("auto: 80 x 80 x 200, 16 x 16 x 5000", (("80x80", 3, 200), ("16x16", 3, 5000)), auto),
    ):
        rows.append(_row(title, *(bench.scene(*twin).unmix(*options, tries=4) for twin in twins)))
    print(Table("The same work in another shape", ["", "tidy", "awkward", "time", "memory"], rows).text(), flush=True)


def measure(bench: Bench) -> None:
    python("-m", "grca_cli", "compile", "--quiet")
    _shapes(bench)
    _growth(bench)

"""Each method's errors on simulated and on measured mixtures."""

from pathlib import Path

import numpy as np

import grca_cli
from benchmarks.tools import Bench
from grca_cli.formats.libraries import read_spectra
from grca_cli.formats.rasters import open_raster
from grca_cli.methods import METHODS
from grca_cli.report.tables import Table
from grca_cli.simulation.examples import simulated

_Z90 = 1.645


def _whole(path: Path) -> np.ndarray:
    with open_raster(path) as raster:
        return raster.read(raster.grid.whole)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))


def _fit(cube: np.ndarray, endmembers: np.ndarray, method: str) -> dict[str, np.ndarray]:
    maps = grca_cli.unmix_array(np.moveaxis(cube, 0, 2), endmembers, method=method, quiet=True)
    return {name: values.reshape(-1, values.shape[2]).T for name, values in maps.items()}


def _simulated(endmembers: np.ndarray) -> None:
    scenes, rows = [simulated((100, 100), seed, endmembers) for seed in range(10)], []
    classes, truth = (np.hstack([getattr(scene, name) for scene in scenes]) for name in ("classes", "truth"))
    for method in METHODS:
        fits = [_fit(scene.cube, endmembers, method) for scene in scenes]
        maps = {name: np.hstack([found[name] for found in fits]) for name in fits[0]}
        errors = np.mean(
            [
                [100 * rms((found["abundance"] - scene.truth)[:, scene.classes == label]) for label in range(1, 7)]
                for found, scene in zip(fits, scenes, strict=True)
            ],
            axis=0,
        )
        rows.append([method, *(f"{error:.2f}" for error in errors)])
        if "abundance_sd" in maps:
            inside = abs(maps["abundance"] - truth) < _Z90 * maps["abundance_sd"]
            rows.append(["  covered", *(f"{inside[:, classes == label].mean():.0%}" for label in range(1, 7))])
        for band in np.atleast_2d(maps.get("probability", maps.get("nonlinear_probability", np.zeros((0, 1))))) > 0.5:
            rows.append(
                [
                    "  found, false",
                    f"{band[classes > 2].mean():.1%}",
                    f"{band[classes <= 2].mean():.2%}",
                    "",
                    "",
                    "",
                    "",
                ]
            )
    print(Table("RNMSE x 100 on ten mixed scenes", ["", *"123456"], rows).text())


def _measured(bench: Bench, folder: Path) -> None:
    rows, zones = [], _whole(folder / "hysu/target_size.tif")[0]
    for method in METHODS:
        row = [method]
        for name in ("relab", "clay", "orchard", "hysu"):
            files = folder / name / "cube.hdr", folder / name / "endmembers.csv"
            run = grca_cli.unmix(*files, bench.folder / "run", method=method, restart=True, quiet=True)
            if name == "hysu":  # five square targets of each side in metres, under pixels of 0.7 m
                areas = [
                    run.read("abundance")[:5, zones == zone].sum(axis=1) * 0.49 / side**2
                    for zone, side in ((1, 3), (2, 2), (3, 1))
                ]
                row.append(", ".join(f"{100 * abs(area - 1).mean():.0f}" for area in areas))
                continue
            error = run.read("fraction") - _whole(folder / name / "truth.tif")
            cover = (
                f" ({(abs(error) < _Z90 * run.read('fraction_sd')).mean():.0%})" if "fraction_sd" in run.layers else ""
            )
            row.append(f"{rms(error):.3f}{cover}")
        rows.append(row)
    print(
        Table(
            "Fraction RMSE (cover of 90% intervals); for hysu, area errors in percent",
            ["", "relab", "clay", "orchard", "hysu"],
            rows,
        ).text()
    )


def measure(bench: Bench) -> None:
    if bench.data is None:
        print("This part needs the real data: give --data.")
        return
    _simulated(read_spectra(bench.data / "spectra/paper3_207bands.csv").values)
    _measured(bench, bench.data / "measured")

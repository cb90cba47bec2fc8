"""Whole commands beside those of release 0.1.0, taken in turns so that both meet the same moods of the machine."""

from tempfile import mkdtemp
from typing import Any

import numpy as np

from benchmarks.sets import Measured
from benchmarks.tools import Bench, Scene, best, python
from grca_cli.report.tables import Table

_ADAPTIVE = "--method", "adaptive"
_QUICK = "--effective-draws", 100


def _pair(bench: Bench, scene: Scene, options: tuple[Any, ...], theirs: tuple[Any, ...], tries: int) -> np.ndarray:
    """The best seconds of the release with `theirs`, and of this code with `options`."""
    times = [
        (scene.unmix(*theirs, tries=1, **bench.release).seconds, scene.unmix(*options, tries=1).seconds)
        for _ in range(tries)
    ]
    return np.min(times, axis=0)


def _row(title: str, seconds: np.ndarray, scene: Scene | None = None) -> list[str]:
    old, new = seconds
    return [title, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}", f"{new / scene.yardstick:.2f}" if scene else ""]


def _samplers(bench: Bench) -> list[list[str]]:
    tiny, rows = bench.scene("8x8", 5, 160), []
    cold = [
        [tiny.unmix(tries=1, NUMBA_CACHE_DIR=mkdtemp(dir=bench.folder), **side).seconds for side in (bench.release, {})]
        for _ in range(3)
    ]
    rows.append(_row("First use of G-RCA+: compiling", np.min(cold, axis=0) - _pair(bench, tiny, (), (), 3)))
    small, large = (bench.scene(size, 5, 160) for size in ("180x250", "1200x1200"))
    rows.append(_row("G-RCA+, 180 x 250", _pair(bench, small, (), (), 5), small))
    rows.append(_row("  with --effective-draws 100", _pair(bench, small, _QUICK, (), 5), small))
    return [*rows, _row("  the same on 1200 x 1200", _pair(bench, large, _QUICK, (), 1), large)]


def _solvers(bench: Bench) -> list[list[str]]:
    scene, tiny, rows = bench.scene("500x500", 3, 207), bench.scene("8x8", 3, 207), []
    for method in ("ncls", "fcls", "ppnmm", "auto"):
        options, tries = ("--method", method), 3 if method == "auto" else 7
        start = _pair(bench, tiny, options, options, tries)
        rows.append(_row(f"{method}, beyond start-up", _pair(bench, scene, options, options, tries) - start, scene))
    rows.append(_row("The start-up of auto", start))
    scene, tiny, plain = bench.scene("1000x1000", 5, 160), bench.scene("8x8", 5, 160), ("--method", "ncls")
    python(*scene.command, *_ADAPTIVE, "-o", lender := bench.folder / "lender", "--window", "0,0,100,100")
    options = (*_ADAPTIVE, "--calibration", lender)
    seconds = _pair(bench, scene, options, plain, 3) - _pair(bench, tiny, options, plain, 3)
    return [*rows, _row("adaptive, beyond calibration and start-up, beside ncls", seconds, scene)]


def _mesma(measured: Measured) -> None:
    try:
        from mesma.core.mesma import MesmaCore, MesmaModels
    except ImportError:
        print("(pip install --no-deps mesma, to time that package too)")
        return
    patch, library = measured.arrays()
    models = MesmaModels()
    models.setup(np.array(library.names)[library.labels])
    image, table = patch.spectra.clip(0, 1)[:, None], models.return_look_up_table()
    arguments = image, library.members, table, models.em_per_class
    theirs = best(lambda: MesmaCore(n_cores=1).execute(*arguments, log=lambda *words, **options: None), 2)
    ours = best(lambda: measured.run("mesma", most_classes=2, threads=1), 2)
    print(f"mesma on berlin, up to two classes, one thread: {ours:.2f} s with its files; the package {theirs:.2f} s")


def measure(bench: Bench) -> None:
    rows = _samplers(bench) + _solvers(bench)
    print(Table("Seconds", ["", "0.1.0", "now", "ratio", "yardsticks"], rows).text(), flush=True)
    if bench.data:
        _mesma(Measured.named("berlin", bench.data, bench.folder))

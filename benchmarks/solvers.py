"""The methods that do not sample, and the start of the command."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tools import Bench, Scene, best, python


def _in_memory(scene: Scene) -> None:
    from grca_cli.methods import lookup
    from grca_cli.methods.base import Calibration, Task
    from grca_cli.model import Library, Patch
    from grca_cli.settings import UnmixSettings

    cube, endmembers = scene.arrays()
    patch, yardstick = Patch(np.ones(cube.shape[1:], bool), cube.reshape(len(cube), -1)), scene.yardstick()
    jobs = {
        name: partial(
            lookup(name).load()(Library.of("abc", endmembers, np.arange(3)), UnmixSettings()).fit,
            Task(patch, patch.valid.ravel()),
            Calibration(),
        )
        for name in ("ncls", "fcls")
    }
    try:
        import spams
    except ImportError:
        print("  (pip install spams-bin to time SPAMS too)")
    else:
        pixels, design = np.asfortranarray(patch.spectra, float), np.asfortranarray(endmembers)
        jobs["SPAMS lasso"] = partial(spams.lasso, pixels, D=design, lambda1=0, pos=True, numThreads=1)
        jobs["SPAMS decompSimplex"] = partial(spams.decompSimplex, pixels, design, numThreads=1)
    with threadpool_limits(1):
        for name, job in jobs.items():
            print(f"  {name:<20} {best(job, 5) / yardstick:.3f} yardsticks")


def measure(bench: Bench) -> None:
    scene, tiny = bench.scene("500x500", 3, 207), bench.scene("8x8", 3, 207)
    print("In memory, one thread, 500 x 500 x 207, 3 materials")
    _in_memory(scene)
    print(
        f"Whole commands on that scene, less the same on 8 x 8; the yardstick is "
        f"{(yardstick := scene.yardstick()):.2f} s"
    )
    for method in ("ncls", "fcls", "ppnmm", "nm", "gbm", "mlm", "hapke", "bundles", "auto", "rca"):
        tries, brief = {"ncls": 7, "fcls": 7, "ppnmm": 3}.get(method, 1), ["--iterations", 10] * (method == "rca")
        start = tiny.unmix("--method", method, *brief, tries=tries + 1).seconds
        usage = scene.unmix("--method", method, tries=tries)
        seconds = usage.seconds - start
        print(
            f"  {method:<8} {seconds:6.2f} s = {seconds / yardstick:5.2f} yardsticks; start {start:.2f} s; "
            f"{usage.megabytes:.0f} MB",
            flush=True,
        )
    scene.unmix("--method", "ncls", tries=1)
    imports, helping, again = (
        min(python(*words) for _ in range(9)).seconds
        for words in (
            ["-c", "import numpy, numba, rasterio"],
            ["-m", "grca_cli", "--help"],
            [*scene.command, "--method", "ncls"],
        )
    )
    print(f"Importing NumPy, Numba and rasterio takes {imports:.3f} s")
    print(f"  --help: {helping / imports:.2f} of that; a finished rerun: {again / imports:.2f}")

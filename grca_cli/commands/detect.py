"""`detect`: threshold a finished run's probability of nonlinear mixing."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.maths import exceedance
from grca_cli.methods import METHODS, lookup
from grca_cli.model import Array, Layer, Role, Window
from grca_cli.settings import DetectSettings
from grca_cli.store.folder import RunFolder
from grca_cli.store.manifest import Detection, write_manifest
from grca_cli.store.maps import write_map
from grca_cli.store.results import Run, open_layer, open_run

log = logging.getLogger(__name__)
_LAYER = Layer("detection", ["nonlinear"], Role.DETECTION, "uint8")


def require_probability(method: str) -> None:
    if not lookup(method).detects:
        able = ", ".join(name for name, entry in METHODS.items() if entry.detects)
        raise InputError(f"--method {method} gives no probability of nonlinear mixing. Unmix with one of {able}.")


@contextmanager
def probability_reader(run: Run, eta: float) -> Iterator[Callable[[Window], Array]]:
    """Reads float32 (height, width): exact at the run's own etas, and interpolated at any other."""
    etas, ladder = run.settings["etas"], run.record.layer(Role.LADDER)
    if ladder is None:
        with open_layer(run, Role.NONLINEAR) as raster:
            yield lambda window: raster.read(window)[0]
    elif eta in etas:
        with open_layer(run, Role.EXCEEDANCE) as raster:
            yield lambda window: raster.read(window)[etas.index(eta)]
    else:
        rungs = [float(name.removeprefix("eta=")) for name in ladder.bands]
        with open_layer(run, Role.EXCEEDANCE) as exact, open_layer(run, Role.LADDER) as rough:

            def read(window: Window) -> Array:
                known = np.concatenate([exact.read(window), rough.read(window) / exceedance.CERTAIN])
                return exceedance.interpolate(np.array(etas + rungs), known, eta).astype(np.float32)

            yield read


def is_nonlinear(probability: Array, threshold: float) -> Array:
    # In float32, or a stored 0.3 would exceed a threshold of 0.3.
    return probability > np.float32(threshold)


def detect_nonlinearity(path: Path, settings: DetectSettings) -> str:
    require_probability(open_run(path).settings["method"])
    folder, counts = RunFolder(path), np.zeros(256, int)
    with folder.locked():
        run = open_run(path)
        format, uses_eta = run.settings["format"], bool(run.record.layer(Role.EXCEEDANCE))
        if not uses_eta and settings.eta != DetectSettings.eta:
            log.warning(f"--eta has no meaning for {run.settings['method']}, which gives one probability.")
        with probability_reader(run, settings.eta) as probability_in:

            def decide(window: Window) -> Array:
                probability = probability_in(window)
                decision = np.where(np.isnan(probability), 255, is_nonlinear(probability, settings.cutoff))
                counts[:] += np.bincount(decision.ravel(), minlength=256)
                return decision

            files = folder.raster_files(_LAYER, format)
            manifest = folder.claimed(run.record, files)
            checksums = manifest.checksums | {_LAYER.key: write_map(folder, _LAYER, format, run.grid, decide)}
        found, valid = int(counts[1]), int(counts[:2].sum())
        layers = [*(layer for layer in manifest.layers if layer.role != Role.DETECTION), _LAYER]
        detection = Detection(settings.eta if uses_eta else None, settings.cutoff, found)
        write_manifest(path, replace(manifest, layers=layers, checksums=checksums, detection=detection))
    rule = f"eta {settings.eta:g}, " * uses_eta + f"threshold {settings.cutoff:g}"
    return f"Nonlinear {found:,} of {valid:,} pixels ({found / valid:.1%}) at {rule}: {files[0]}"

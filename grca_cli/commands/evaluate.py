"""`evaluate`: score a run, overall and zone by zone."""

import logging
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from grca_cli.commands.references import Reference, open_reference
from grca_cli.commands.thresholds import is_nonlinear, probability_reader
from grca_cli.errors import InputError
from grca_cli.formats.files import write_atomically
from grca_cli.maths.scores import Scorecard, abundance_errors
from grca_cli.model import Array, Role, Window
from grca_cli.settings import DetectSettings, EvaluateSettings
from grca_cli.store.folder import RunFolder
from grca_cli.store.manifest import FORMAT_VERSION, json_bytes
from grca_cli.store.results import Run, open_layer, open_run

log = logging.getLogger(__name__)
_BLOCK = 256
_ALL = "all"


def evaluate_run(path: Path, settings: EvaluateSettings) -> dict[str, Any]:
    run = open_run(path)
    overall, by_zone, seen = Scorecard(), Scorecard(), set[str]()
    threshold = run.record.detection.threshold if run.record.detection else DetectSettings.threshold
    etas = _etas(run) if settings.truth_energy else []
    row, col = (run.settings["window"] or (0, 0))[:2]
    cube = Window(-row, -col, run.record.inputs["rows"], run.record.inputs["cols"])
    with ExitStack() as stack:
        abundance, fraction, residual = (
            Reference(stack.enter_context(open_layer(run, role)))
            for role in (Role.ABUNDANCE, Role.FRACTION, Role.RESIDUAL)
        )
        truth, energy, classes = (
            stack.enter_context(open_reference(file, run.grid, cube, f"the run in {path}")) if file else None
            for file in (settings.truth, settings.truth_energy, settings.classes)
        )
        if energy and len(energy.raster.names) > 1:
            raise InputError(f"{energy.raster.path} has {len(energy.raster.names)} bands. Give one band of energy.")
        order = truth.bands_of(run.materials) if truth else []
        probabilities = [stack.enter_context(probability_reader(run, eta or 0)) for eta in etas]
        for window in run.grid.whole.split(_BLOCK):
            abundances = abundance.read(window)
            quantities = {"re": residual.read(window)[0] ** 2} | {f"area{k}": row for k, row in enumerate(abundances)}
            if truth:
                quantities |= abundance_errors(abundances, fraction.read(window), truth.read(window)[order])
            if energy:
                quantities |= _decisions(
                    [read(window).ravel() for read in probabilities], threshold, energy.read(window)[0]
                )
            overall.add([_ALL], np.zeros(abundances.shape[1], int), quantities)
            for zones, member in classes.zones(window, seen) if classes else ():
                by_zone.add(zones, member, quantities)
        zones = classes.in_order(by_zone.zones()) if classes else []
    scores = _scores(run, overall, _ALL, etas, threshold)
    scores["skipped"] = run.grid.rows * run.grid.cols - overall.count(_ALL, "rnmse" if truth else "re")
    scores["classes"] = {zone: _scores(run, by_zone, zone, etas, threshold) for zone in zones}
    with suppress(OSError):  # for the report; a read-only run can be scored all the same
        write_atomically(RunFolder(path).scores, json_bytes({"format_version": FORMAT_VERSION} | scores))
    return scores


def _etas(run: Run) -> list[float | None]:
    if run.record.layer(Role.EXCEEDANCE):
        last = [run.record.detection.eta] if run.record.detection else []
        return list(dict.fromkeys([*run.settings["etas"], *last]))
    if run.record.layer(Role.NONLINEAR):
        return [None]
    log.warning(f"{run.settings['method']} gives no probability of nonlinear mixing, so there are no detection rates.")
    return []


def _decisions(probabilities: list[Array], threshold: float, energy: Array) -> dict[str, Array]:
    quantities = {}
    for index, probability in enumerate(probabilities):
        found = np.where(np.isnan(probability), np.nan, is_nonlinear(probability, threshold))
        quantities[f"hits{index}"] = np.where(energy > 0, found, np.nan)
        quantities[f"false{index}"] = np.where(energy <= 0, found, np.nan)
    return quantities


def _scores(run: Run, card: Scorecard, zone: str, etas: list[float | None], threshold: float) -> dict[str, Any]:
    areas = {name: card.total(zone, f"area{index}") for index, name in enumerate(run.materials)}
    a, b, _, d, e, _ = run.grid.transform or (0,) * 6
    return {
        "pixels": card.count(zone, "rnmse") or card.count(zone, "re"),
        **{name: card.root_mean(zone, name) for name in ("rnmse", "fraction_rmse", "re")},
        "area_pixels": areas,
        "area_map_units": {name: area * abs(a * e - b * d) for name, area in areas.items()}
        if run.grid.transform
        else None,
        "detection": [
            {
                "eta": eta,
                "threshold": threshold,
                "detection_rate": card.mean(zone, f"hits{index}"),
                "false_alarm_rate": card.mean(zone, f"false{index}"),
            }
            for index, eta in enumerate(etas)
        ],
    }

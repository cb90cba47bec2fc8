"""What each constant of `grca_cli/priors.py` is worth: the error and the cover with it halved and doubled."""

from unittest.mock import patch

import numpy as np

from benchmarks.sets import POWDERS, SCENES, Measured, geometric_mean
from benchmarks.tools import Bench
from grca_cli import priors


def _judged_by(name: str) -> tuple[str, tuple[str, ...]]:
    if name.startswith("CLOUD"):
        return "bundles", tuple(SCENES)
    if name in ("VARIATION_FLOOR", "LEAST_SEEN"):
        return "grca+", tuple(SCENES)
    if name == "HIDDEN_IN_FRACTIONS":
        return "ncls", (*SCENES, *POWDERS, "orchard")
    return (
        ("auto", (*POWDERS, "orchard"))
        if ("ERROR" in name or "LINEAR" in name) and name != "SENSOR_ERROR"
        else ("adaptive", tuple(SCENES))
    )


def measure(bench: Bench) -> None:
    if (data := bench.data) is None:
        print("This part needs the real data: give --data.")
        return

    def scores(method: str, names: tuple[str, ...]) -> str:
        found = [Measured.named(name, data, bench.folder).score(method) for name in names]
        cover, told = (
            np.mean([score.cover or 0 for score in found]),
            geometric_mean(s.expected / s.error for s in found),
        )
        return f"{geometric_mean(score.error for score in found):.4f} {cover:4.0%} {told:.2f}"

    print("Geometric mean of the RMSE, mean cover, and expected over true error: halved | as it is | doubled")
    usual: dict[tuple[str, tuple[str, ...]], str] = {}
    for name, value in vars(priors).copy().items():
        if name.isupper():
            judge, found = _judged_by(name), []
            usual[judge] = usual.get(judge) or scores(*judge)
            for factor in (0.5, 2):
                with patch.object(priors, name, type(value)(value * factor)):
                    found.append(scores(*judge))
            print(f"{name:<24} {judge[0]:<9} {found[0]} | {usual[judge]} | {found[1]}", flush=True)

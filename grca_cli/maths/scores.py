"""Scores of a run against the truth, summed block by block."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from grca_cli.model import Array


class Scorecard:
    """Sums, for each zone, of named quantities that every pixel has. A pixel where one is NaN does not count in it."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[str, Array]] = defaultdict(dict)

    def add(self, zones: list[str], member: Array, quantities: dict[str, Array]) -> None:
        """`member` gives each pixel's place in `zones`, or len(zones) for none."""
        for name, values in quantities.items():
            known = np.isfinite(values)
            places = member[known]
            totals = np.stack(
                [np.bincount(places, weights, len(zones) + 1) for weights in (values[known], None)], axis=1
            )
            for zone, total in zip(zones, totals, strict=False):
                self._sums[zone][name] = self._sums[zone].get(name, 0) + total

    def zones(self) -> list[str]:
        return list(self._sums)

    def total(self, zone: str, name: str) -> float:
        return float(self._sums[zone].get(name, (0, 0))[0])

    def count(self, zone: str, name: str) -> int:
        return int(self._sums[zone].get(name, (0, 0))[1])

    def mean(self, zone: str, name: str) -> float | None:
        return self.total(zone, name) / count if (count := self.count(zone, name)) else None

    def root_mean(self, zone: str, name: str) -> float | None:
        return None if (mean := self.mean(zone, name)) is None else math.sqrt(mean)


def abundance_errors(abundances: Array, fractions: Array, truth: Array) -> dict[str, Any]:
    """Mean squared errors over the materials of (materials, pixels). A truth that sums to 0 has no fractions."""
    total = truth.sum(axis=0)
    true_fractions = truth / np.where(total > 0, total, np.nan)
    return {
        "rnmse": ((abundances - truth) ** 2).mean(axis=0),
        "fraction_rmse": ((fractions - true_fractions) ** 2).mean(axis=0),
    }

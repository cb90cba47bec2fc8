"""`fractions.csv`: the result of a run of samples, under their names."""

from collections.abc import Sequence

import numpy as np

from grca_cli.engine.weighing import Maps
from grca_cli.formats.tables import csv_bytes
from grca_cli.model import Layer, Scene

FRACTIONS = "fractions.csv"


def fractions_table(scene: Scene, layers: Sequence[Layer], maps: Maps) -> bytes:
    named, headings, columns = {layer.name: layer for layer in layers}, ["sample"], []
    for group in (
        {"fraction": "{}", "fraction_sd": "{}_sd"},
        {"residual": "{}"},
        {"mass_fraction": "{}_mass", "mass_fraction_sd": "{}_mass_sd"},
    ):
        if shown := [named[name] for name in group if name in named]:
            headings += [group[layer.name].format(band) for band in shown[0].bands for layer in shown]
            values = np.stack([maps.read(layer, scene.grid.whole)[:, 0] for layer in shown], axis=1)
            columns.append(values.reshape(-1, len(scene.samples)))
    rows = (
        [name, *(float(f"{value:.6g}") if value == value else "" for value in row)]
        for name, row in zip(scene.samples, np.vstack(columns).T.tolist(), strict=True)
    )
    return csv_bytes([headings, *rows])

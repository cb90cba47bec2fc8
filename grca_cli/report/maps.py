"""Maps as pictures. Colour scales are perceptually uniform, and each has a labelled bar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from grca_cli.model import Array
from grca_cli.report.drawing import NODATA, PALETTE, canvas, png

_SIDE = 2.9  # inches


class Map(NamedTuple):
    title: str
    values: Array  # (rows, cols), or (rows, cols, 3) for colour
    label: str = ""
    limits: tuple[float, float] | None = None  # by default, all but the extreme pixels
    colours: str = "viridis"
    categories: Sequence[str] = ()  # the names of the values 0, 1, ...


def limits_of(values: Array, from_zero: bool = False) -> tuple[float, float]:
    known = values[np.isfinite(values)].astype(np.float64)
    low, high = np.quantile(known, [0.01, 0.99]).tolist() if known.size else (0.0, 1.0)
    low = 0.0 if from_zero else low
    return low, high if high > low else low + max(abs(low), 1e-6)


def log_energy(energy: Array) -> Array:
    return np.asarray(np.log10(np.maximum(energy, 1e-6)))


def colour_view(bands: Array) -> Array:
    """(3, rows, cols) of reflectance -> (rows, cols, 3), with one stretch for all three so that hues stay true."""
    low, high = limits_of(bands)
    stretched = np.clip((np.moveaxis(bands.astype(np.float32), 0, -1) - low) / (high - low), 0, 1) ** 0.7
    return np.where(np.isnan(stretched), 0.85, stretched)


def _draw(axes: Axes, shown: Map) -> None:
    axes.set_axis_off()
    rows, cols = shown.values.shape[:2]
    aspect = _shape(shown) * cols / rows
    if shown.values.ndim == 3:
        axes.imshow(shown.values, interpolation="nearest", aspect=aspect)
        return
    count = len(shown.categories)
    colours = (
        ListedColormap([PALETTE[5], PALETTE[3]] if count == 2 else (PALETTE * 2)[:count])
        if count
        else colormaps[shown.colours]
    )
    low, high = (-0.5, count - 0.5) if count else shown.limits or limits_of(shown.values)
    style = {"cmap": colours.with_extremes(bad=NODATA), "interpolation": "nearest", "aspect": aspect}
    image = axes.imshow(shown.values, vmin=low, vmax=high, **style)
    bar = axes.figure.colorbar(
        image, cax=axes.inset_axes((0, -0.07 / _shape(shown), 1, 0.045 / _shape(shown))), orientation="horizontal"
    )
    bar.set_label(shown.label)
    if count:
        bar.set_ticks(range(count), labels=shown.categories, rotation=45 * (len("".join(shown.categories)) > 24))
    else:
        bar.ax.locator_params(nbins=5)
        bar.ax.xaxis.set_major_formatter("{x:g}")


def _shape(shown: Map) -> float:
    """Height over width. A strip is stretched, so that it stays visible."""
    return float(np.clip(shown.values.shape[0] / shown.values.shape[1], 0.25, 2.5))


def picture(*maps: Map, titles: bool = False) -> bytes:
    """The maps side by side."""
    with canvas(_SIDE * len(maps), (_SIDE - 0.3) * _shape(maps[0]) + 0.7 + 0.25 * titles) as figure:
        figure.set_layout_engine("none")
        height = figure.get_figheight()
        for index, shown in enumerate(maps):
            left, width = (index + 0.15 / _SIDE) / len(maps), (1 - 0.3 / _SIDE) / len(maps)
            axes = figure.add_axes((left, 0.65 / height, width, (_SIDE - 0.3) * _shape(shown) / height))
            _draw(axes, shown)
            if titles:
                axes.set_title(shown.title, fontsize=10)
        return png(figure)

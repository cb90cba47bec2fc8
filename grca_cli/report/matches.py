"""The plot of `identify`: a spectrum, its fit, and the absorption features of its likeliest materials."""

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial import ConvexHull

from grca_cli.model import Array
from grca_cli.report.charts import Bands
from grca_cli.report.drawing import canvas, png, short

_MOST_FEATURES = 8
_SHALLOWEST = 0.02


def without_continuum(along: Array, spectrum: Array) -> Array:
    """The spectrum over its upper convex hull (Clark and Roush, 1984)."""
    ground = spectrum.min() - 1
    points = np.column_stack([np.r_[along, along.min() - 1e-6, along.max() + 1e-6], np.r_[spectrum, ground, ground]])
    upper = (
        [vertex for vertex in ConvexHull(points, qhull_options="QJ").vertices if vertex < len(along)]
        if len(along) > 1
        else [0]
    )
    upper.sort(key=lambda vertex: along[vertex])
    return np.asarray(spectrum / np.maximum(np.interp(along, along[upper], spectrum[upper]), 1e-6))


def draw_match(bands: Bands, name: str, spectrum: Array, fitted: Array, likely: dict[str, Array]) -> bytes:
    with canvas(8.6, 6.0) as figure:
        whole, features = figure.subplots(2, sharex=True, height_ratios=(2, 3))
        bands.plot(whole, spectrum, color="black", label="sample")
        bands.plot(whole, fitted, color="#999999", label="linear fit")
        whole.set(title=short(name) + ": nothing in the library fits" * (not likely), ylabel="reflectance", xlabel="")
        whole.legend()
        own, order = without_continuum(bands.used, spectrum), np.argsort(bands.used)
        bands.plot(features, own, color="black", label="sample")
        depth = max(1 - own.min(), 0.05)
        for place, (label, member) in enumerate(likely.items(), 1):
            absorbed = 1 - without_continuum(bands.used, member)
            bands.plot(
                features, 1 + depth * (0.7 * place - 0.6 * absorbed / max(absorbed.max(), 0.02)), label=" " + label
            )
        peaks, shape = find_peaks(-own[order], prominence=max(_SHALLOWEST, depth / 12))
        for band in order[peaks[np.argsort(-shape["prominences"])[:_MOST_FEATURES]]]:
            features.axvline(bands.used[band], color="#cccccc", linewidth=0.7, zorder=0)
            features.annotate(
                f"{bands.used[band]:.0f}", (bands.used[band], own[band]), (2, -9), textcoords="offset points", size=8
            )
        features.set_ylabel("over the continuum; matches scaled and raised")
        features.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4)
        return png(figure)

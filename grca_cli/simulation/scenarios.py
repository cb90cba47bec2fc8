"""The paper's two simulated scenes."""

import math
from typing import NamedTuple

import numpy as np

from grca_cli.maths import mixing
from grca_cli.maths.mixing import spectra_of
from grca_cli.model import Array
from grca_cli.settings import SimulateSettings

CLASS_NAMES = ("linear", "linear, sum 1", "Fan", "post-nonlinear", "Nascimento", "RCA")
_POTTS_SWEEPS = 60

# Stand-ins, not measurements: a few (nm, reflectance) knots that give each material its broad features.
_KNOTS = {
    "grass": "400 .04, 490 .045, 550 .11, 675 .05, 760 .46, 1100 .52, 1300 .46, 1450 .14, 1680 .32, 1800 .27, "
    "1930 .05, 2200 .17, 2500 .05",
    "paint": "400 .08, 540 .21, 610 .11, 725 .11, 790 .60, 960 .58, 1130 .77, 1310 .82, 1460 .57, 1620 .60, "
    "1870 .53, 2070 .39, 2180 .39, 2290 .29, 2500 .21",
    "metal": "400 .285, 520 .305, 800 .25, 1010 .18, 1250 .36, 1700 .515, 2150 .575, 2500 .57",
}


class Mixture(NamedTuple):
    """Each (bands, pixels)."""

    spectra: Array
    abundances: Array
    energy: Array


def stand_in_spectra() -> tuple[tuple[str, ...], Array, Array]:
    """(names, (bands, materials), wavelengths). Like the paper's 207 bands, they lie closer below 800 nm."""
    from scipy.interpolate import PchipInterpolator

    wavelengths = np.r_[np.arange(400.0, 800.0, 4), np.arange(800.0, 2500.0, 16)]
    knots = (np.array([knot.split() for knot in text.split(",")], float) for text in _KNOTS.values())
    spectra = np.column_stack([PchipInterpolator(*points.T)(wavelengths) for points in knots])
    return tuple(_KNOTS), spectra.round(6), wavelengths


def class_map(settings: SimulateSettings, generator: np.random.Generator) -> Array:
    """Classes from 1: all 1 in the linear scenario, and a Potts field by chequerboard Gibbs sweeps in the mixed one."""
    rows, cols = settings.size
    if settings.scenario == "linear":
        return np.ones((rows, cols), np.uint8)
    padded = np.pad(generator.integers(1, len(CLASS_NAMES) + 1, (rows, cols), np.uint8), 1)
    labels = np.arange(1, len(CLASS_NAMES) + 1, dtype=np.uint8)[:, None, None]
    odds = np.exp(settings.granularity * np.arange(5), dtype=np.float32)
    for _ in range(_POTTS_SWEEPS):
        for top, left in ((1, 1), (2, 2), (1, 2), (2, 1)):
            shifts = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
            own, *near = (
                padded[top + down : rows + 1 + down : 2, left + right : cols + 1 + right : 2] for down, right in shifts
            )
            cumulative = odds[sum((neighbour == labels).view(np.uint8) for neighbour in near)].cumsum(axis=0)
            own[:] = 1 + (cumulative[:-1] < generator.random(own.shape, np.float32) * cumulative[-1]).sum(axis=0)
    return padded[1:-1, 1:-1]


def mix_pixels(
    endmembers: Array, classes: Array, settings: SimulateSettings, generator: np.random.Generator
) -> Mixture:
    """Noise-free pixels of the given (pixels,) classes."""
    count = endmembers.shape[1]
    spectra, abundances = np.zeros((len(endmembers), len(classes))), np.zeros((count, len(classes)))
    energy = np.zeros((1, len(classes)))
    for label in np.unique(classes):
        chosen = classes == label
        model, parameters = _draw_class(int(label), endmembers, int(chosen.sum()), settings, generator)
        mixed = spectra_of(model, parameters)
        spectra[:, chosen], abundances[:, chosen] = mixed, parameters[:count]
        if label > 2:
            added = ((mixed - endmembers @ parameters[:count]) ** 2).sum(axis=0)
            energy[0, chosen] = np.where(added > 1e-24 * (mixed**2).sum(axis=0), added, 0)  # rounding is not energy
    return Mixture(spectra, abundances, energy)


def _draw_class(
    label: int, endmembers: Array, pixels: int, settings: SimulateSettings, generator: np.random.Generator
) -> tuple[mixing.Mixing, Array]:
    def simplex(size: int = endmembers.shape[1]) -> Array:
        return generator.dirichlet(np.ones(size), pixels).T

    def normal(variance: float, size: int) -> Array:
        return generator.normal(0, math.sqrt(variance), (size, pixels))

    match label:
        case 1:
            return mixing.linear(endmembers), abs(normal(settings.abundance_variance, endmembers.shape[1]))
        case 2:
            return mixing.linear(endmembers), simplex()
        case 3:
            return mixing.fan(endmembers), simplex()
        case 4:
            return mixing.post_nonlinear(endmembers), np.vstack([simplex(), np.full(pixels, settings.post_nonlinear)])
        case 5:
            model = mixing.nascimento(endmembers)
            return model, simplex(model.size)
        case _:
            model = mixing.residual_components(endmembers)
            return model, np.vstack([simplex(), normal(settings.coefficient_variance, model.size - model.materials)])

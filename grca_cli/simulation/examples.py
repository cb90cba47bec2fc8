"""Libraries and whole scenes in memory, with known answers."""

from typing import Any, NamedTuple

import numpy as np

from grca_cli.model import Array
from grca_cli.settings import SimulateSettings
from grca_cli.simulation.scenarios import class_map, mix_pixels, stand_in_spectra


class Example(NamedTuple):
    cube: Array  # (bands, rows, cols)
    endmembers: Array
    truth: Array  # (materials, pixels)
    classes: Array  # (pixels,)


def random_library(materials: int, bands: int, seed: int = 0) -> Array:
    """Smooth reflectances that differ well."""
    generator, along = np.random.default_rng(seed), np.linspace(0, 1, bands)[:, None]
    waves = sum(
        np.cos(np.pi * k * along + generator.uniform(0, 7, materials)) * generator.normal(0, 0.45, materials)
        for k in range(1, 12)
    )
    return np.asarray(0.05 + 0.7 / (1 + np.exp(-waves)))


def simulated(
    size: tuple[int, int] = (20, 20),
    seed: int = 0,
    endmembers: Array | None = None,
    variance: float = 3e-4,
    label: int | None = None,
    **given: Any,
) -> Example:
    """The mixed scenario, or a scene of one class."""
    endmembers = stand_in_spectra()[1] if endmembers is None else endmembers
    settings, generator = SimulateSettings(size=size, **given), np.random.default_rng(seed)
    classes = class_map(settings, generator).ravel() if label is None else np.full(size[0] * size[1], label)
    clean = mix_pixels(endmembers, classes, settings, generator)
    cube = clean.spectra + generator.normal(0, variance**0.5, clean.spectra.shape)
    return Example(cube.reshape(-1, *size), endmembers, clean.abundances, classes)

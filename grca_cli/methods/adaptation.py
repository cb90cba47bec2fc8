"""Move the simulation of `adaptive` towards a scene: empirical Bayes, with the network as its posterior."""

import numpy as np

from grca_cli import priors
from grca_cli.maths.network import Belief
from grca_cli.model import Array
from grca_cli.simulation.mixtures import Habits, Mixtures, Palette

_STRIDE = 1.5  # plain EM steps would need many more rounds
_RIDGE = 0.003
_DOUBT = 10  # pixels of the scene at which it counts as much as the prior


def _likeness(simulated: Belief, scene: Belief) -> Array:
    """Weights for the simulated pixels under which the network's hidden values have the scene's mean.

    The weighted mean of anything that was simulated is then its expected value in the scene.
    """
    values, wanted = np.hstack(simulated.hidden[1:]), np.hstack(scene.hidden[1:]).mean(axis=0)
    centre = values.mean(axis=0)
    values -= centre
    covariance = (values.T @ values).astype(np.float64) / len(values)
    covariance += (_RIDGE * covariance.diagonal().mean() + 1e-12) * np.eye(len(centre))
    trust = len(scene.mean) / (len(scene.mean) + _DOUBT)
    return np.asarray(1 + values @ (trust * np.linalg.solve(covariance, wanted - centre)).astype(np.float32))


def adapt(habits: Habits, palette: Palette, mixtures: Mixtures, simulated: Belief, scene: Belief) -> Habits:
    stride, parts, labels = _STRIDE * len(scene.mean) / (len(scene.mean) + _DOUBT), mixtures.parts, palette.labels
    presence = habits.presence * (scene.mean.mean(axis=0) / mixtures.fractions.mean(axis=0)) ** stride
    shares = habits.model_shares
    shares = shares * ((scene.models.mean(axis=0) + 1e-4) / (shares + 1e-4)) ** stride + 0.01 * (shares > 0)

    # Which spectra of a class the scene uses, and how their shapes differ there.
    cover = _likeness(simulated, scene)[parts.pixel] * parts.fraction
    found, drawn = (
        np.bincount(parts.spectra.ravel(), (amount[:, None] * parts.blend).ravel(), len(labels))
        for amount in (cover, parts.fraction)
    )
    of_class = np.maximum(np.bincount(labels, found), 1)
    expected = np.maximum(drawn, 0) * (of_class / np.bincount(labels, drawn))[labels]
    weights = habits.spectrum_weights * np.clip((found + _DOUBT) / (expected + _DOUBT), 0.5, 2) ** 2
    for floor in (priors.RAREST_SPECTRUM, 0):
        weights = np.maximum(weights / (np.bincount(labels, weights) / np.bincount(labels))[labels], floor)
    pulls = np.bincount(
        parts.label * len(palette.curves) + parts.curve, cover * parts.variation, len(presence) * len(palette.curves)
    )
    change = (
        pulls.reshape(len(presence), -1) @ palette.curves / np.maximum(of_class, 0.1 * len(mixtures.models))[:, None]
    )
    gains = habits.gains * np.exp(np.clip(change, -0.1, 0.1))
    return Habits(np.clip(presence, priors.RAREST_CLASS, 0.95), shares / shares.sum(), weights, gains)

"""A network of two hidden layers that gives a posterior: fractions, their spread and quantiles, and a mixing model."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from grca_cli.model import Array

QUANTILES = np.array([0.05, 0.95], np.float32)[:, None]
_NORMAL_SCORES = np.array([-1.645, 1.645], np.float32)[:, None]
_FIRST_LOG_VARIANCE = -4.0
_BATCH, _RATE, _WARM_UP = 384, 8e-3, 40
_SPREAD_WEIGHT, _QUANTILE_WEIGHT, _MODEL_WEIGHT = 0.1, 0.1, 0.3  # of each loss, beside that of the mean


class Shape(NamedTuple):
    features: int
    width: int
    classes: int
    models: int

    def layers(self, weights: Array) -> list[Array]:
        """Views of the flat `weights`: (inputs + 1, outputs) for each layer, with its bias last."""
        layers, start = [], 0
        for rows, columns in self.sizes:
            layers.append(weights[start : (start := start + rows * columns)].reshape(rows, columns))
        return layers

    @property
    def sizes(self) -> list[tuple[int, int]]:
        widths = self.features, self.width, self.width, 4 * self.classes + self.models
        return [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]


class Belief(NamedTuple):
    """Pixels run along the first axis."""

    hidden: list[Array]  # what each layer was given
    mean: Array
    deviation: Array
    scores: Array  # (pixels, quantiles, classes): how many deviations each quantile lies from the mean
    models: Array


def first_weights(shape: Shape, generator: np.random.Generator) -> Array:
    layers = [generator.normal(0, math.sqrt(2 / rows), (rows, columns)) for rows, columns in shape.sizes]
    for layer in layers:
        layer[-1] = 0
    layers[-1] *= 0.1
    return np.concatenate([layer.ravel() for layer in layers], dtype=np.float32)


def _softmax(scores: Array) -> Array:
    weights = np.exp(scores - scores.max(axis=0))
    return np.asarray((weights / weights.sum(axis=0)).T)


def believe(shape: Shape, weights: Array, features: Array) -> Belief:
    *inner, last = shape.layers(weights)
    hidden, classes = [features], shape.classes
    for layer in inner:
        values = hidden[-1] @ layer[:-1]
        values += layer[-1]
        hidden.append(np.maximum(values, 0, out=values))
    heads = last[:-1].T @ hidden[-1].T + last[-1][:, None]  # pixels last, where sums over a few heads are quick
    deviation = np.exp(np.clip(heads[classes : 2 * classes] + _FIRST_LOG_VARIANCE, -16, -1.4) / 2).T
    scores = heads[2 * classes : 4 * classes].T.reshape(-1, 2, classes) + _NORMAL_SCORES
    return Belief(hidden, _softmax(heads[:classes]), deviation, scores, _softmax(heads[4 * classes :]))


def gradient(shape: Shape, weights: Array, features: Array, fractions: Array, models: Array) -> Array:
    """Of the summed losses, each of which moves its own head alone. `models` is one-hot.

    Cross-entropy makes the first head the posterior mean. The spread is fitted to that mean's error by a normal
    likelihood, and the quantiles by the pinball loss.
    """
    belief, result = believe(shape, weights, features), np.empty_like(weights)
    miss = belief.mean - fractions
    spread = _SPREAD_WEIGHT * np.maximum(1 - (miss**2 + 1e-5) / belief.deviation**2, -20)
    above = miss[:, None] + belief.scores * belief.deviation[:, None] > 0
    bounds = (_QUANTILE_WEIGHT * (above - QUANTILES)).reshape(len(miss), -1)
    slope = np.hstack([miss, spread, bounds, _MODEL_WEIGHT * (belief.models - models)])
    ones = np.ones(len(slope), np.float32)
    for layer, change, given in reversed(
        list(zip(shape.layers(weights), shape.layers(result), belief.hidden, strict=True))
    ):
        change[:-1], change[-1] = given.T @ slope, ones @ slope
        if given is not features:
            slope = slope @ layer[:-1].T
            slope *= given > 0
    return result


def train(
    shape: Shape, weights: Array, examples: tuple[Array, Array, Array], passes: int, generator: np.random.Generator
) -> Array:
    """Adam (Kingma and Ba, 2015), at a rate that falls to 0. `examples` are features, fractions and models."""
    features, fractions, models = examples
    weights, momentum, power, chosen = weights.copy(), 0 * weights, 0 * weights, np.eye(shape.models, dtype=np.float32)
    whole = len(features) // _BATCH * _BATCH
    batches = np.concatenate([generator.permutation(len(features))[:whole] for _ in range(passes)]).reshape(-1, _BATCH)
    for step, batch in enumerate(batches, 1):
        slope = gradient(shape, weights, features[batch], fractions[batch], chosen[models[batch]])
        momentum += 0.1 * (slope - momentum)
        power += 0.01 * (slope * slope - power)
        rate = _RATE * min(step / _WARM_UP, 1) * (1 - step / len(batches)) * math.sqrt(1 - 0.99**step)
        weights -= rate * momentum / (np.sqrt(power) + 1e-6)
    return weights

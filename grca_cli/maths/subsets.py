"""The best one, two or three spectra for each pixel, each from another class, by trying them all."""

from typing import NamedTuple

import numpy as np

from grca_cli.compiled.kernel import inline, kernel
from grca_cli.model import Array

DEEPEST_SHADE = 0.8
_OUT_OF_RANGE = 1e6  # a model that fits badly, or whose shade is out of range, serves only where there is no other
_DISTINCT = 1e-8  # the squared sine under which spectra count as one


class Best(NamedTuple):
    """For each size of model and each pixel."""

    costs: Array  # the squared residual less the pixel's energy; out of range, more
    codes: Array  # the model's spectra, as the digits of a number whose base is the library's size


def count_models(labels: Array, most: int) -> list[int]:
    """How many there are of each size."""
    counts = np.r_[1.0, np.zeros(most)]
    for size in np.bincount(labels):
        counts[1:] += size * counts[:-1]
    return [int(count) for count in counts[1:]]


def best_subsets(gram: Array, labels: Array, products: Array, needed: Array, most: int) -> list[Array]:
    """For each size, the (pixels, size) spectra of the best model, and -1 where none has positive amounts.

    `products` is (spectra, a few hundred pixels). A proper model explains `needed` of the energy.
    """
    count, pixels = products.shape
    best = Best(np.full((most, pixels), np.inf), np.full((most, pixels), -1.0))
    _search(gram, labels, np.ascontiguousarray(products), best, np.stack([needed] * 3))
    return [
        np.where(codes[:, None] < 0, -1, codes.astype(int)[:, None] // count ** np.arange(size) % count)
        for size, codes in enumerate(best.codes, 1)
    ]


@inline
def _offer(
    costs: Array, codes: Array, needed: Array, pixel: int, code: float, gain: float, least: float, total: float
) -> None:
    cost = (0.0 if (total >= 1 - DEEPEST_SHADE) & (total <= 1) & (gain >= needed[pixel]) else _OUT_OF_RANGE) - gain
    better = (least >= 0) & (cost < costs[pixel])
    costs[pixel], codes[pixel] = cost if better else costs[pixel], code if better else codes[pixel]


@kernel
def _search(gram: Array, labels: Array, products: Array, best: Best, space: Array) -> None:
    """Each spectrum is made orthogonal to those before it, so that a larger model builds on the smaller one's work."""
    count, most, one, two, needed = len(gram), len(best.costs), space[0], space[1], space[2]
    for first in range(count):
        own = gram[first, first]
        for pixel in range(len(one)):
            amount = one[pixel] = products[first, pixel] / own
            _offer(best.costs[0], best.codes[0], needed, pixel, first, amount * amount * own, amount, amount)
        for second in range(first + 1, count if most > 1 else 0):
            lean = gram[first, second] / own
            rest = gram[second, second] - lean * gram[first, second]
            if labels[second] == labels[first] or rest < _DISTINCT * gram[second, second]:
                continue
            costs, codes, code, row, inverse = (
                best.costs[1],
                best.codes[1],
                first + count * second,
                products[second],
                1 / rest,
            )
            for pixel in range(len(one)):
                added = two[pixel] = (row[pixel] - gram[first, second] * one[pixel]) * inverse
                amount, gain = one[pixel] - lean * added, one[pixel] ** 2 * own + added * added * rest
                _offer(costs, codes, needed, pixel, code, gain, min(amount, added), amount + added)
            for third in range(second + 1, count if most > 2 else 0):
                if labels[third] != labels[first] and labels[third] != labels[second]:
                    _try_third(gram, (first, second, third), products[third], best, space)


@inline
def _try_third(gram: Array, chosen: tuple[int, int, int], row: Array, best: Best, space: Array) -> None:
    first, second, third = chosen
    own, with_first = gram[first, first], gram[first, third]
    lean, tilt = gram[first, second] / own, with_first / own
    rest, with_second = gram[second, second] - lean * gram[first, second], gram[second, third] - lean * with_first
    slant = with_second / rest
    left = gram[third, third] - tilt * with_first - slant * with_second
    if left < _DISTINCT * gram[third, third]:
        return
    one, two, needed, costs, codes = space[0], space[1], space[2], best.costs[2], best.codes[2]
    code, inverse = float(first + len(gram) * (second + len(gram) * third)), 1 / left
    for pixel in range(len(one)):
        last = (row[pixel] - with_first * one[pixel] - with_second * two[pixel]) * inverse
        middle = two[pixel] - slant * last
        amount = one[pixel] - lean * middle - tilt * last
        gain = one[pixel] ** 2 * own + two[pixel] ** 2 * rest + last * last * left
        _offer(costs, codes, needed, pixel, code, gain, min(min(amount, middle), last), amount + middle + last)

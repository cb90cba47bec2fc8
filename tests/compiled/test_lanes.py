import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from numpy.testing import assert_allclose

from grca_cli.compiled.functions import exp, log, multiply, sine
from grca_cli.compiled.lanes import DOUBLE_WIDTH, WIDTH, lanes, narrow, run_at, where, widen, zeros


@pytest.mark.parametrize(
    ("compiled", "plain", "values", "absolute"),
    [
        (log, np.log, np.geomspace(1e-36, 1e36, 64 * WIDTH), 2e-7),
        (exp, np.exp, np.linspace(-79, 79, 64 * WIDTH), 0),
        (sine, np.sin, np.linspace(-np.pi / 2, np.pi / 2, 64 * WIDTH), 0),
        (math.sqrt, np.sqrt, np.geomspace(1e-30, 1e30, 64 * WIDTH), 0),
    ],
)
def test_functions_match_numpy(compiled, plain, values, absolute):
    @njit
    def apply(array):
        for block in range(len(array)):
            lanes(array)[block] = compiled(lanes(array)[block])

    found = values.astype(np.float32).reshape(-1, WIDTH)
    expected = plain(found.astype(float))
    apply(found)
    assert_allclose(found, expected, rtol=5e-6 if plain is np.exp else 5e-7, atol=absolute)


@njit
def _multiply(matrix, vector, product, upper):
    multiply(matrix, lanes(vector), lanes(product), upper)


@given(rows=st.integers(1, 11), columns=st.integers(1, 11), upper=st.booleans())
def test_multiply_matches_numpy(rows, columns, upper):
    generator = np.random.default_rng(rows * columns)
    matrix, vector = (generator.normal(size=shape).astype(np.float32) for shape in ((rows, columns), (columns, WIDTH)))
    matrix, product = np.triu(matrix) if upper else matrix, zeros(rows)
    _multiply(matrix, vector, product, upper)
    assert_allclose(product, matrix @ vector, atol=1e-5)


def test_masks_scalars_and_unaligned_runs():
    @njit
    def combine(cells, out):
        value = run_at(cells, 3)[0]
        lanes(out)[0] = where((value > 5) & (value < 20.5), -value / 2, max(abs(1 - value), 2.5))

    cells, out = np.arange(2 * WIDTH, dtype=np.float32), zeros(1)
    combine(cells, out)
    value = cells[3 : 3 + WIDTH]
    assert_allclose(out[0], np.where((value > 5) & (value < 20.5), -value / 2, np.maximum(abs(1 - value), 2.5)))
    assert out.ctypes.data % 64 == 0


def test_doubles_keep_float64_and_borrow_the_functions_of_lanes():
    @njit
    def combine(values):
        value = lanes(values)[0]
        lanes(values)[1] = where(value > 2, math.sqrt(value), max(min(value, 1.5), 1.2) / 3)
        lanes(values)[2] = widen(log(narrow(value)))

    values = zeros(3, dtype=np.float64)
    values[0] = value = np.linspace(1.1, 3, DOUBLE_WIDTH)
    combine(values)
    assert_allclose(values[1], np.where(value > 2, np.sqrt(value), np.clip(value, 1.2, 1.5) / 3), rtol=1e-15)
    assert_allclose(values[2], np.log(value), atol=3e-7)

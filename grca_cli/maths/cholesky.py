"""Cholesky's factorisation for the small systems inside kernels, on the leading `size` rows of a work array."""

import math

from grca_cli.compiled.kernel import inline
from grca_cli.model import Array


@inline
def factorise(matrix: Array, size: int) -> None:
    """Replace the lower triangle by its factor, with the reciprocal of each pivot on the diagonal.

    A pivot lost to rounding is held at rounding level, so collinear columns give a finite answer.
    """
    for row in range(size):
        for column in range(row):
            total = matrix[row, column]
            for index in range(column):
                total -= matrix[row, index] * matrix[column, index]
            matrix[row, column] = total * matrix[column, column]
        total = matrix[row, row]
        for index in range(row):
            total -= matrix[row, index] * matrix[row, index]
        matrix[row, row] = 1 / math.sqrt(max(max(total, 1e-14 * matrix[row, row]), 1e-100))


@inline
def solve(factor: Array, vector: Array, size: int) -> None:
    """Replace `vector` by inverse(matrix) @ vector."""
    for row in range(size):
        total = vector[row]
        for index in range(row):
            total -= factor[row, index] * vector[index]
        vector[row] = total * factor[row, row]
    for row in range(size - 1, -1, -1):
        value = vector[row] = vector[row] * factor[row, row]
        for index in range(row):
            vector[index] -= factor[row, index] * value


@inline
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total

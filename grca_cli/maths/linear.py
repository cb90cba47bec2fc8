"""Small pieces of linear algebra that several methods share."""

import numpy as np

from grca_cli.compiled.kernel import kernel
from grca_cli.compiled.team import Team
from grca_cli.model import Array

_CHUNK = 512  # pixels whose running sums fit the fastest cache


def triangularise(matrix: Array) -> tuple[Array, Array]:
    """matrix = basis @ root, with `root` a square upper triangle with no negative pivot, whatever the shape or rank."""
    rows, columns = matrix.shape
    basis, root = np.linalg.qr(np.vstack([matrix, np.zeros((max(0, columns - rows), columns))]))
    signs = np.where(root.diagonal() < 0, -1.0, 1.0)
    return basis[:rows] * signs, root * signs[:, None]


def span(matrix: Array) -> Array:
    """An orthonormal basis for the columns, leading directions first."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-10 * values[0]])


def project(matrix: Array, spectra: Array, team: Team) -> tuple[Array, Array]:
    """matrix @ spectra, and each pixel's squared norm, in float64 from one pass over (bands, pixels)."""
    count = spectra.shape[1]
    product, energy = np.zeros((len(matrix), count)), np.zeros(count)
    arguments = np.ascontiguousarray(matrix, np.float64), np.ascontiguousarray(spectra), product, energy
    team.run(_project, -(-count // _CHUNK), *arguments, grain=2)
    return product, energy


@kernel
def _project(first: int, last: int, matrix: Array, spectra: Array, product: Array, energy: Array) -> None:
    bands = len(spectra)
    for chunk in range(first, last):
        start, stop = chunk * _CHUNK, (chunk + 1) * _CHUNK
        squares = energy[start:stop]
        # Four bands at once, so that each running sum is loaded and stored a quarter as often.
        for band in range(0, bands - 3, 4):
            one, two = spectra[band][start:stop], spectra[band + 1][start:stop]
            three, four = spectra[band + 2][start:stop], spectra[band + 3][start:stop]
            for pixel in range(len(squares)):
                squares[pixel] += np.float64(one[pixel]) ** 2 + np.float64(two[pixel]) ** 2
                squares[pixel] += np.float64(three[pixel]) ** 2 + np.float64(four[pixel]) ** 2
            for row in range(len(matrix)):
                sums, weights = product[row][start:stop], matrix[row]
                by_one, by_two, by_three, by_four = (
                    weights[band],
                    weights[band + 1],
                    weights[band + 2],
                    weights[band + 3],
                )
                for pixel in range(len(sums)):
                    sums[pixel] += (
                        by_one * one[pixel] + by_two * two[pixel] + by_three * three[pixel] + by_four * four[pixel]
                    )
        for band in range(bands - bands % 4, bands):
            one = spectra[band][start:stop]
            for pixel in range(len(squares)):
                squares[pixel] += np.float64(one[pixel]) ** 2
            for row in range(len(matrix)):
                sums, by_one = product[row][start:stop], matrix[row, band]
                for pixel in range(len(sums)):
                    sums[pixel] += by_one * one[pixel]


def residual_rms(design: Array, coefficients: Array, spectra: Array, team: Team) -> Array:
    """The root mean square over bands of spectra - design @ coefficients, with no (bands, pixels) array."""
    basis, root = triangularise(design)
    inside, energy = project(basis.T, spectra, team)
    return rms_from_parts(root @ coefficients, inside, energy, len(design))


def rms_from_parts(fitted: Array, inside: Array, energy: Array, bands: int) -> Array:
    """The same, from coordinates in an orthonormal basis that holds the fit."""
    squares = energy + (fitted * (fitted - 2 * inside)).sum(axis=0)
    return np.sqrt(np.maximum(squares, 0) / bands)

"""Where each valid pixel of a patch lies, in a flat grid of cells and in blocks of lanes."""

import numpy as np

from grca_cli.compiled.kernel import kernel
from grca_cli.compiled.lanes import WIDTH, zeros
from grca_cli.model import Array


class Layout:
    """The patch, with an empty border, is laid out row after row and cut into blocks of WIDTH cells.

    A cell's neighbours are then 1 and `stride` cells away, so a block reads them with plain vector loads. Blocks
    with no valid pixel are left out. An idle lane repeats a valid pixel, and nothing reads its result.
    """

    def __init__(self, valid: Array) -> None:
        self.stride = valid.shape[1] + 1
        self.margin = WIDTH * (self.stride // WIDTH + 2)
        rows, cols = np.nonzero(valid)
        self.cells = self.margin + rows * self.stride + cols
        self.colours = (rows + cols) % 2
        self.length = WIDTH * (self.cells[-1] // WIDTH + 1) + 2 * self.margin
        occupied, self.block = np.unique(self.cells // WIDTH, return_inverse=True)
        self.lane = self.cells % WIDTH
        self.starts = occupied * WIDTH
        self.blocks = len(occupied)
        self._pixel = np.minimum(np.searchsorted(self.cells, self.starts[:, None] + np.arange(WIDTH)), len(rows) - 1)
        self.used = self.flags(np.ones(len(rows)))

    def pack(self, values: Array) -> Array:
        """(..., pixels) -> a lane array of (blocks, ...)."""
        packed = zeros(self.blocks, *values.shape[:-1])
        rows = np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])
        _gather(rows, self._pixel, packed.reshape(self.blocks, len(rows), WIDTH))
        return packed

    def unpack(self, packed: Array) -> Array:
        """A lane array of (blocks, ...) -> (..., pixels)."""
        rows = np.moveaxis(packed, 0, -2).reshape(*packed.shape[1:-1], self.blocks * WIDTH)
        return rows.take(self.block * WIDTH + self.lane, axis=-1)

    def grid(self, values: Array | float) -> Array:
        """A value for each pixel -> the flat grid, with 0 in the other cells."""
        cells = zeros(self.length // WIDTH).reshape(-1)
        cells[self.cells] = values
        return cells

    def flags(self, chosen: Array) -> Array:
        """A lane array of (blocks,) that is 1 for the chosen pixels, and 0 for the others and for idle lanes."""
        packed = zeros(self.blocks)
        packed[self.block, self.lane] = chosen
        return packed


@kernel
def _gather(rows: Array, pixel: Array, packed: Array) -> None:
    for block in range(len(packed)):
        for row in range(len(rows)):
            for lane in range(WIDTH):
                packed[block, row, lane] = rows[row, pixel[block, lane]]

"""A cube that is in memory already."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from grca_cli.formats.cubes.base import Cube
from grca_cli.model import Array, CubeInfo, Grid, Window


class ArrayCube(Cube):
    """`values` is (rows, cols, bands), and may be masked. `name` stands for it in messages."""

    def __init__(self, name: Path, values: Array) -> None:
        super().__init__(name, (values.shape[2], *values.shape[:2]))
        self._values = values

    def _describe(self) -> CubeInfo:
        return CubeInfo(self.path, "array", Grid(*self.shape[1:]), self.shape[0])

    def read(self, window: Window, bands: Sequence[int]) -> Array:
        box = np.ma.filled(self._values[window.slices].astype(np.float32), np.nan)
        return np.ascontiguousarray(box.transpose(2, 0, 1)[list(bands)])

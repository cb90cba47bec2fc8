"""Join the saved tiles into whole maps, a block at a time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from grca_cli.engine.pacing import Clock
from grca_cli.engine.tiles import Tile, blank
from grca_cli.errors import GrcaError
from grca_cli.model import Array, Arrays, Grid, Layer, Store, Window


@dataclass(frozen=True)
class Assembly:
    store: Store
    grid: Grid
    tiles: list[Tile]
    shape: tuple[int, int]  # of a tile
    clock: Clock
    _last: dict[str, tuple[Tile, Array | None]] = field(default_factory=dict)  # a tile may fill many windows

    def joined(self, prefix: str) -> Arrays:
        """The tiles' arrays whose names start with `prefix`, one after another."""
        parts = defaultdict(list)
        for tile in self.tiles:
            for name, values in self._load(tile, prefix + "*").items():
                parts[name.removeprefix(prefix)].append(values)
        return {name: np.concatenate(values) for name, values in parts.items()}

    def read(self, layer: Layer, window: Window) -> Array:
        """(bands, height, width)."""
        self.clock.check_signal()
        block, key = blank(layer, window.height, window.width), f"map.{layer.key}"
        for tile in self._touching(window):
            shared = tile.core.clipped(window)
            if (last := self._last.get(key)) is None or last[0] != tile:
                last = self._last[key] = tile, self._load(tile, key).get(key)
            if (values := last[1]) is not None:
                block[:, *shared.within(window).slices] = values[:, *shared.within(tile.core).slices]
        return block

    def _touching(self, window: Window) -> Iterable[Tile]:
        across = -(-self.grid.cols // self.shape[1])
        rows, cols = (
            range(part.start // side, (part.stop - 1) // side + 1)
            for part, side in zip(window.slices, self.shape, strict=True)
        )
        return (self.tiles[row * across + col] for row in rows for col in cols)

    def _load(self, tile: Tile, wanted: str) -> Arrays:
        if (arrays := self.store.result(tile.unit, wanted)) is None:
            raise GrcaError(f"The saved {tile.unit} was damaged. Run the same command to redo it.")
        return arrays

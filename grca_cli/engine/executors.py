"""Work through a run's tiles in this process."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from grca_cli.compiled.team import Team
from grca_cli.engine.pacing import Clock, Pacer
from grca_cli.engine.tiles import Job, Tile
from grca_cli.model import Arrays, Patch, Scene, Store


@dataclass
class Ledger:
    """Where an executor hands in its work."""

    store: Store
    clock: Clock
    checkpoint_every: float
    show: Callable[[float], None]
    pixels_done: int

    def pacer(self, unit: str, pixels: int) -> Pacer:
        save = partial(self.store.save_chain, unit)
        return Pacer(self.clock, self.checkpoint_every, save, lambda done: self.show(self.pixels_done + done * pixels))

    def finish(self, unit: str, pixels: int, result: Arrays) -> None:
        self.store.save_result(unit, result)
        self.advance(pixels)

    def advance(self, pixels: int) -> None:
        self.pixels_done += pixels
        self.show(self.pixels_done)


Executor = Callable[[Scene, Job, list[Tile], Ledger], None]


def run_here(scene: Scene, job: Job, tiles: list[Tile], ledger: Ledger, team: Team) -> None:
    for position, (tile, patch) in enumerate(zip(tiles, _patches(scene, job, tiles, team), strict=True)):
        if position:
            ledger.clock.check()
        result = job.fit(tile, patch, team, ledger.store.chain(tile.unit), ledger.pacer(tile.unit, tile.area))
        ledger.finish(tile.unit, tile.area, result)


def _patches(scene: Scene, job: Job, tiles: list[Tile], team: Team) -> Iterator[Patch]:
    """With a thread to spare, the next tiles are read while this one is fitted. Each read opens its own files."""
    if team.threads == 1 or len(tiles) < 2:
        yield from (scene.read(tile.window) for tile in tiles)
        return
    # A method with no halo fits a tile quicker than one thread reads it, and has the memory for one more.
    ahead = 1 if job.method.halo else 2
    with ThreadPoolExecutor(ahead) as readers:
        coming = deque(readers.submit(scene.read, tile.window) for tile in tiles[:ahead])
        for tile in tiles[ahead:]:
            patch = coming.popleft().result()
            coming.append(readers.submit(scene.read, tile.window))
            yield patch
        while coming:
            yield coming.popleft().result()

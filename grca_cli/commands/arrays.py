"""`unmix_array`: the run of `unmix`, from arrays to arrays, with no file between."""

from pathlib import Path
from typing import Any

import numpy as np

from grca_cli.commands.preparation import prepare
from grca_cli.commands.unmix import require
from grca_cli.compiled.team import open_team
from grca_cli.engine.memory import MemoryStore
from grca_cli.engine.pacing import Clock
from grca_cli.engine.stages import unmix_scene
from grca_cli.errors import InputError
from grca_cli.formats.cubes.array import ArrayCube
from grca_cli.formats.libraries import Spectra, with_gaps
from grca_cli.inputs.opening import open_source
from grca_cli.model import Arrays, Notice, warnings_in
from grca_cli.settings import UnmixSettings


def unmix_arrays(cube: Any, endmembers: Any, settings: UnmixSettings, clock: Clock) -> tuple[Arrays, list[Notice]]:
    cube, endmembers = np.ma.asarray(cube), np.asarray(endmembers, np.float64)
    if cube.ndim != 3 or endmembers.ndim != 2 or cube.shape[2] != len(endmembers) or not cube.size * endmembers.size:
        raise InputError(
            f"The cube has the shape {cube.shape} and the endmembers {endmembers.shape}. "
            "Give (rows, cols, bands) and (bands, materials)."
        )
    names = tuple(f"material_{index + 1}" for index in range(endmembers.shape[1]))
    library = with_gaps(Spectra(Path("endmembers"), "array", names, endmembers))
    with open_team(settings.threads) as team:
        work, notices, *_ = prepare(open_source(ArrayCube(Path("cube"), cube), settings), [library], settings)
        maps, _, findings = unmix_scene(work, MemoryStore(), clock, team)
    require(findings.verdict, settings)
    public = (layer for layer in work.layers if layer.public)
    found = {layer.name: np.moveaxis(maps.read(layer, work.scene.grid.whole), 0, 2) for layer in public}
    return found, warnings_in(notices + findings.notices)

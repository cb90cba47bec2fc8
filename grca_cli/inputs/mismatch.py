"""Catch a cube and a library that are on different scales, or a cube that is not reflectance."""

from functools import partial

import numpy as np

from grca_cli.compiled.team import Team
from grca_cli.errors import InputError
from grca_cli.inputs.scales import check_offset, offset_advice
from grca_cli.inputs.source import Source
from grca_cli.maths.active_set import solve_linear
from grca_cli.model import Array
from grca_cli.settings import CubeSettings

_MOST = 200  # pixels, and spectra
_LOWEST_SUM, _HIGHEST_SUM = 0.1, 10.0
_FAR = 3.0  # from a sum of 1, either way: enough to doubt a --scale that overrides the file's
_WORST_MISFIT = 0.4
_BETTER = 0.7


def _fits_better_lowered(design: Array, pixels: Array, floor: float) -> bool:
    """With abundances that sum to one: free ones would take the offset for more of a grey material."""

    def misfit(offset: float) -> float:
        lowered = pixels - offset
        return float(
            np.median(np.linalg.norm(lowered - design @ solve_linear(design, lowered, True, Team())[0], axis=0))
        )

    # Those of Sentinel-2 and Landsat, and nearly all that the scene has room for.
    offsets = [offset for offset in (0.1, 0.2, floor - 0.03) if offset < floor + 0.02]
    return min(map(misfit, offsets)) < _BETTER * misfit(0.0) - 1e-3


def _is_near_one(total: float) -> bool:
    return 1 / _FAR < total < _FAR


def check_scales(source: Source, pixels: Array, endmembers: Array, libraries: str, settings: CubeSettings) -> Source:
    if not pixels.size:
        return source
    pixels, design = (values[:, :: -(-values.shape[1] // _MOST)].astype(float) for values in (pixels, endmembers))
    abundances, path = solve_linear(design, pixels, False, Team())[0], source.info.path
    misfits = np.linalg.norm(pixels - design @ abundances, axis=0) / np.maximum(np.linalg.norm(pixels, axis=0), 1e-100)
    total, misfit = float(np.median(abundances.sum(axis=0))), float(np.median(misfits))
    # Abundances that are not tied to a sum, as in a simulated scene, add up to nearly their number.
    highest = np.clip(1.25 * endmembers.shape[1], _HIGHEST_SUM, 2 * _HIGHEST_SUM)
    stated = source.info.scale
    if stated and not _is_near_one(total) and _is_near_one(total * source.scale / stated):
        message = (
            f"With --scale {source.scale:g} the abundances sum to {total:.3g}, not near 1. {path} states "
            f"{stated:g}, which suits {libraries}: leave --scale out."
        )
        return source.noting("scale_mismatch", message)
    source = check_offset(source, pixels, settings, partial(_fits_better_lowered, design, pixels))
    if not (settings.scale or stated) and misfit > _WORST_MISFIT:
        cause = f"{libraries} leaves {misfit:.0%} of a typical pixel of {path} unexplained"
    elif not _LOWEST_SUM <= total <= highest:
        cause = f"{path} and {libraries} seem to be on different scales: abundances sum to {total:.3g}, not near 1"
    else:
        return source
    message = (
        f"{cause} (with the cube's scale taken as {source.scale:g}). If the cube holds radiance, convert it to "
        "reflectance first. Otherwise set --scale and --library-scale to the stored values that mean reflectance 1."
        + offset_advice(source)
    )
    if settings.scale is None:
        raise InputError(f"{message} With --scale given, the run goes ahead.")
    return source.noting("scale_mismatch", message)

"""Say when an answer is doubtful, and what to do next. docs/outputs.md lists the codes."""

import math
from typing import Any

import numpy as np

from grca_cli.maths.residuals import Residuals, angles_to_others
from grca_cli.methods.base import Method
from grca_cli.model import Array, Notice, Scene
from grca_cli.wording import band_ranges, some

_SMALLEST_ANGLE = 2.5  # degrees
_SMOOTH_RESIDUAL = 0.3  # real scenes give 0.6 to 0.9
_NEGLIGIBLE = 1e-3  # of the signal: a residual under it is rounding, whatever its shape
_FAR = 5.0  # times the median
_MOST_ODD_PIXELS, _MOST_UNSETTLED = 0.02, 0.05


def library_warnings(method: Method) -> list[Notice]:
    lit = ~method.library.is_shade
    angles = angles_to_others(method.endmembers[:, lit])
    close = [
        f"{name} ({angle:.1f} degrees)"
        for name, angle in zip(np.array(method.names)[lit], angles, strict=True)
        if angle < _SMALLEST_ANGLE
    ]
    if not close:
        return []
    message = (
        f"These materials are nearly mixtures of the others, so their fractions are uncertain: {some(close)}. "
        "Group them with --group-by, or leave some out with --material."
    )
    return [Notice("similar_materials", message)]


def fit_warnings(
    scene: Scene, method: Method, residuals: Residuals, sums: Array, diagnostics: dict[str, Any]
) -> list[Notice]:
    floor = _NEGLIGIBLE * float(np.median(residuals.brightness))
    found = {
        "model_misfit": _misfit(method, residuals, floor),
        "missing_material": _missing_material(residuals, sums, len(method.names), floor),
        "suspect_band": _suspect_bands(scene, method, residuals, floor),
        "outliers": _outliers(diagnostics["outliers"]),
        "not_converged": _unsettled_chain(method, diagnostics) or _unfinished_fits(diagnostics["unconverged_pixels"]),
    }
    return [Notice(code, message) for code, message in found.items() if message]


def _misfit(method: Method, residuals: Residuals, floor: float) -> str | None:
    by_chance = 4 / math.sqrt(max(1, residuals.values))
    if residuals.correlation <= max(_SMOOTH_RESIDUAL, by_chance) or np.median(residuals.by_band) <= floor:
        return None
    others = {"auto": "auto", "bundles": "bundles (with several spectra for each material)", "ncls": "ncls"}
    advice = [text for name, text in others.items() if name != method.settings.method]
    return (
        f"What the fit leaves is smooth across bands (correlation {residuals.correlation:.2f}), so it is model error "
        "and not noise. Intervals may be too narrow, and 'nonlinear' may be variation within a material. Compare with "
        f"--method {' or '.join(advice)}. If the library is not from this scene, try grca endmembers."
    )


def _missing_material(residuals: Residuals, sums: Array, materials: int, floor: float) -> str | None:
    lit = residuals.brightness > 0
    if not lit.any():
        return None
    misfit, sums = residuals.by_pixel[lit], sums[lit]
    # Over few bands, a pixel's misfit varies more by chance.
    factor = 3 + 20 / len(residuals.by_band)
    # With many materials, and nothing that ties their sum, honest sums spread wider.
    highest = max(_FAR, 1.3 * materials) * max(np.median(sums), 1)
    odd = (misfit > factor * max(np.median(misfit), floor)) | (sums > highest)
    if odd.mean() <= _MOST_ODD_PIXELS or odd.sum() < 3:
        return None
    return (
        f"About {odd.mean():.0%} of the pixels fit far worse, or sum far higher, than the rest. The library may lack a "
        "material, or the method a way of mixing: see where the residual map is bright."
    )


def _suspect_bands(scene: Scene, method: Method, residuals: Residuals, floor: float) -> str | None:
    suspect = residuals.by_band > _FAR * max(np.median(residuals.by_band), floor)
    if not suspect.any():
        return None
    already = [band - 1 for band in method.settings.bad_bands]
    listed = band_ranges(already + np.array(scene.bands)[suspect].tolist())
    wavelengths = scene.wavelengths
    where = (
        "" if wavelengths is None else f" (near {some((f'{nm:.0f}' for nm in wavelengths[suspect].round(-1)), 12)} nm)"
    )
    return (
        f"Some bands{where} fit over {_FAR:g} times worse than the median band. If the sensor or the atmosphere spoils "
        f"them, leave them out with --bad-bands {listed}."
    )


def _outliers(count: int) -> str | None:
    message = (
        f"Outliers were kept out of the scene-wide estimates: {count:,} of the pixels are unlike any mixture of the "
        "library (fill values, zeros, saturation or cloud). They still have fractions, which mean little, and count "
        "in RE. Remove them with --mask or --nodata."
    )
    return message if count else None


def _unsettled_chain(method: Method, diagnostics: dict[str, Any]) -> str | None:
    if (share := diagnostics.get("split_rhat_share_over_1.1", 0)) <= _MOST_UNSETTLED:
        return None
    return (
        f"The sampler has not settled: split R-hat is over 1.1 in {share:.0%} of the traced pixels. "
        f"Try --iterations {max(1000, 4 * method.settings.iterations)}."
    )


def _unfinished_fits(count: int) -> str | None:
    message = f"The fit did not converge in {count:,} of the pixels, which hold the best values found."
    return f"{message} Check their residuals, or try another --method." if count else None

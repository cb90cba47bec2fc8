"""Choose between losing bands and losing spectra, where the spectra of a library have different gaps."""

import numpy as np

from grca_cli.inputs.selection import Selection
from grca_cli.model import Array, Notice
from grca_cli.wording import some

FEWEST_BANDS = 3
_FEWEST_SHARE = 0.5  # of the bands that any spectrum has


def without_incomplete(selection: Selection, names: list[str], gaps: Array) -> tuple[Array, list[Notice]]:
    """Which members to keep, given their (bands, members) gaps. A band is then used if all of those have it."""
    everyone = np.ones(len(names), bool)
    gaps = gaps[~gaps.all(axis=1)]
    is_workable = (~gaps.any(axis=1)).sum() >= min(FEWEST_BANDS, len(gaps))
    if not gaps.any() or (is_workable and selection.is_hand_picked):
        return everyone, []
    kept = _best_trade(gaps)
    # A material that was asked for by name keeps at least its most complete spectrum.
    for label in selection.required:
        if not kept[own := np.flatnonzero(selection.labels == label)].any():
            kept[own[gaps[:, own].sum(axis=0).argmin()]] = True
    if kept.all() or not kept.any():
        return everyone, []
    message = (
        f"Left out {(~kept).sum():,} of {len(names):,} spectra, which lack too many of the bands: "
        f"{some((repr(names[place]) for place in np.flatnonzero(~kept)), 5)}. To keep one, give its full name to "
        "--material, at the cost of the bands that it lacks."
    )
    return kept, [Notice("incomplete_spectra", message)]


def _best_trade(gaps: Array) -> Array:
    """Bands are given up in the order of how many spectra lack them, as far as spectra x bands is largest."""
    usable = gaps.mean(axis=0) <= 1 - _FEWEST_SHARE
    ordered = gaps[np.argsort(gaps[:, usable].sum(axis=1), kind="stable")]
    reach = np.where(ordered.any(axis=0), ordered.argmax(axis=0), len(gaps)) * usable  # bands before the first gap
    counts = np.bincount(reach, minlength=len(gaps) + 1)[::-1].cumsum()[::-1]
    return np.asarray(reach >= max(1, int((counts * np.arange(len(counts))).argmax())))

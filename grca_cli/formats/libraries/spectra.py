"""The spectra of one file, as stored."""

from dataclasses import dataclass, field
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.model import Array, Notice


@dataclass(frozen=True)
class Spectra:
    path: Path
    format: str
    names: tuple[str, ...]
    values: Array  # (bands, spectra) float64, with NaN in gaps
    wavelengths: Array | None = None  # nm, in the file's order
    scale: float | None = None
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)  # heading -> a label for each spectrum
    notices: tuple[Notice, ...] = ()
    records: tuple[int, ...] | None = None  # where some were not spectra: the place in the file of each that is


def check_size(path: Path, bands: int, count: int) -> None:
    if bands > limits.LIBRARY_BANDS or count > limits.LIBRARY_SPECTRA or bands * count > limits.LIBRARY_VALUES:
        raise InputError(
            f"{path} has {count:,} spectra of {bands:,} bands, but a library may have {limits.LIBRARY_SPECTRA:,} "
            f"spectra, {limits.LIBRARY_BANDS:,} bands and {limits.LIBRARY_VALUES:,} values. Keep those that you need."
        )


def numbered_names(path: Path, count: int) -> tuple[str, ...]:
    """Names for spectra that have none."""
    stem = path.stem.encode("utf-8", "replace").decode().strip() or "spectrum"
    return (stem,) if count == 1 else tuple(f"spectrum_{number}" for number in range(1, count + 1))

"""Gather the spectra of all the library files, in reflectance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.files import library_members
from grca_cli.formats.libraries import Spectra, read_sets
from grca_cli.inputs.scales import BRIGHTEST_SPECTRUM, UnknownScale, guess_scale, peaks
from grca_cli.inputs.selection import Selection, select
from grca_cli.model import Array, Notice
from grca_cli.settings import LibrarySettings
from grca_cli.wording import some

# Where libraries put zeros for no measurement: the ends of the solar range and the two water bands, in nm.
_OPAQUE_RANGES = ((0, 400), (1300, 1500), (1750, 2000), (2400, np.inf))


def read_files(libraries: Sequence[Path]) -> list[Spectra]:
    if not libraries:
        raise InputError("No library was given. Name one with --endmembers, or extract one with `grca endmembers`.")
    files, count, values = [], 0, 0
    for file in (file for member in library_members(libraries) for file in read_sets(member)):
        files.append(file)
        count, values = count + len(files[-1].names), values + files[-1].values.size
        if count > limits.LIBRARY_SPECTRA or values > limits.LIBRARY_VALUES:
            raise InputError(
                f"{some(libraries)}: over {limits.LIBRARY_SPECTRA:,} spectra or {limits.LIBRARY_VALUES:,} values. "
                "Keep those that you need."
            )
    return files


def choose_scales(files: list[Spectra], settings: LibrarySettings) -> tuple[list[float], list[Notice]]:
    levels = [float(np.quantile(peaks(file.values), 0.9, method="higher")) for file in files]
    guesses = [guess_scale(level, BRIGHTEST_SPECTRUM) for level in levels]
    scales, guessed = [], {}
    for file, level, guess in zip(files, levels, guesses, strict=True):
        scale = settings.library_scale or file.scale or guess
        if scale is None:
            # One dark spectrum leaves doubt that the others in its folder settle.
            others = {
                other_guess
                for other, other_guess in zip(files, guesses, strict=True)
                if other_guess and other.scale is None and other.path.parent == file.path.parent
            }
            scale = others.pop() if len(others) == 1 and level < 1.5 * max(others) else None
        if scale is None:
            raise UnknownScale(
                f"{file.path} states no scale, and its bright values, near {level:.4g}, do not clearly mean "
                "reflectance times 1, 100 or 10000. Give --library-scale, the stored value that means reflectance 1."
            )
        if scale != 1 and not (settings.library_scale or file.scale):
            guessed[file.path] = scale
        scales.append(scale)
    notices = [
        Notice(
            "library_scale_guessed",
            f"No scale is stated in {some((path for path in guessed if guessed[path] == scale), 3)}: taken as "
            f"{scale:g}. Give --library-scale to confirm or change it.",
        )
        for scale in sorted(set(guessed.values()))
    ]
    return scales, notices


def in_reflectance(file: Spectra, columns: list[int], scale: float) -> Spectra:
    """These spectra of a file, divided by the scale, with NaN for zeros that stand for no measurement."""
    values, names = file.values[:, columns] / scale, tuple(file.names[column] for column in columns)
    if empty := [name for name, spectrum in zip(names, values.T, strict=True) if np.isnan(spectrum).all()]:
        raise InputError(f"{file.path} has only gaps in {some(map(repr, empty))}. Choose the others with --material.")
    zeros = values == 0
    unmeasured = zeros & ~np.nan_to_num(file.values).any(axis=1, keepdims=True) & (len(file.names) > 1)
    if file.wavelengths is not None:
        opaque = np.any(
            [(low <= file.wavelengths) & (file.wavelengths <= high) for low, high in _OPAQUE_RANGES], axis=0
        )
        padded = np.pad(zeros, ((1, 1), (0, 0)))
        # A lone zero is a dark band.
        unmeasured |= zeros & (padded[:-2] | padded[2:]) & opaque[:, None]
    # A spectrum that is mostly zero is a made-up one, and means it.
    values[unmeasured & (zeros.mean(axis=0) < 0.4)] = np.nan
    return replace(file, values=values, names=names)


@dataclass(frozen=True)
class Chosen:
    """The spectra in use, each still on the bands of its file."""

    selection: Selection
    parts: list[Spectra]  # in reflectance, file by file
    scales: list[float]  # of each part
    notices: list[Notice]

    @property
    def where(self) -> str:
        return some((part.path for part in self.parts), 3)

    def joined(self, columns: list[Array]) -> Array:
        """The (bands, spectra) of each part as one array, in the order of the selection."""
        return np.concatenate(columns, axis=1)[:, np.argsort(np.argsort(self.selection.members))]


def choose_spectra(files: list[Spectra], settings: LibrarySettings, *, group_equal_names: bool) -> Chosen:
    selection = select(files, settings, group_equal_names=group_equal_names)
    members, start, used = set(selection.members), 0, []
    for file in files:
        if columns := [column for column in range(len(file.names)) if start + column in members]:
            used.append((file, columns))
        start += len(file.names)
    scales, notices = choose_scales([file for file, _ in used], settings)
    parts = [in_reflectance(file, columns, scale) for (file, columns), scale in zip(used, scales, strict=True)]
    return Chosen(selection, parts, scales, [notice for part in parts for notice in part.notices] + notices)

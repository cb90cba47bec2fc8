"""Choose spectra by name or class, and group them into materials."""

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.files import class_table_beside, identify
from grca_cli.formats.libraries import Spectra
from grca_cli.formats.libraries.classes import read_classes
from grca_cli.model import Array, Library
from grca_cli.settings import LibrarySettings
from grca_cli.wording import some


@dataclass(frozen=True)
class Selection:
    """Spectra are counted through all the files in turn."""

    names: tuple[str, ...]  # of the materials
    members: list[int]  # the spectra in use
    labels: Array  # the material of each of those

    def library(self, members: Array) -> Library:
        return Library.of(self.names, members, self.labels)


def class_columns(files: list[Spectra], settings: LibrarySettings) -> dict[str, list[str]]:
    """Heading -> a label for every spectrum, which is empty where its file has none."""
    names = [name for file in files for name in file.names]
    if settings.library_classes is not None:
        given = read_classes(settings.library_classes, names, files[0].records if len(files) == 1 else None)
        return {heading: list(labels) for heading, labels in given.items()}
    columns: dict[str, list[str]] = {}
    start = 0
    for file in files:
        beside = class_table_beside(identify(file.path).data) if file.format == "ENVI library" else None
        for heading, labels in (read_classes(beside, file.names, file.records) if beside else file.columns).items():
            heading = next((known for known in columns if _folded(known) == _folded(heading)), heading)
            columns.setdefault(heading, [""] * len(names))[start : start + len(labels)] = labels
        start += len(file.names)
    return columns


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _classes(files: list[Spectra], names: list[str], settings: LibrarySettings) -> list[str]:
    columns = class_columns(files, settings)
    where = settings.library_classes or some((file.path for file in files), 3)
    if settings.group_by is None:
        candidates = [heading for heading, labels in columns.items() if labels != names] or list(columns)
        if len(candidates) != 1:
            raise InputError(f"{where} has the columns {some(columns, 20)}. Choose one with --group-by.")
        return columns[candidates[0]]
    for heading, labels in columns.items():
        if _folded(heading) == _folded(settings.group_by):
            return labels
    if _folded(settings.group_by) in ("name", "names"):
        return names
    way_out = f"Choose from {some(columns, 20)}" if columns else "Give a table of classes with --library-classes"
    raise InputError(f"{where} has no column {settings.group_by!r}. {way_out}; or group equal names with 'name'.")


def _numbered(names: list[str]) -> list[str]:
    """soil, soil_2, ..., passing over names that are taken."""
    taken, last, result = set(names), dict.fromkeys(names, 0), []
    for name in names:
        last[name] += 1
        while last[name] > 1 and f"{name}_{last[name]}" in taken:
            last[name] += 1
        result.append(name if last[name] == 1 else f"{name}_{last[name]}")
        taken.add(result[-1])
    return result


def _find(wanted: str, labels: list[str]) -> list[int]:
    exact = [place for place, label in enumerate(labels) if label == wanted]
    return exact or [place for place, label in enumerate(labels) if _folded(label) == _folded(wanted)]


def select(files: list[Spectra], settings: LibrarySettings, *, group_equal_names: bool) -> Selection:
    names = [name for file in files for name in file.names]
    where = some((file.path for file in files), 3)
    by_class = settings.group_by is not None or settings.library_classes is not None
    labels = _classes(files, names, settings) if by_class else names if group_equal_names else _numbered(names)
    chosen: dict[int, str] = {} if settings.material else dict(enumerate(labels))
    for wanted in settings.material:
        if places := _find(wanted, labels):
            chosen |= {place: labels[place] for place in places}
        elif places := _find(wanted, names):
            chosen |= {place: names[place] for place in places}
        else:
            options = list(dict.fromkeys(label for label in labels + names if label))
            near = [name for name in options if _folded(wanted) in _folded(name)]
            near = near or get_close_matches(wanted[:100], options, 5, 0.5) or options
            raise InputError(
                f"{where} has no material {wanted!r}. Did you mean {some(map(repr, near))}? "
                "`grca info --json` lists them all. To choose a class, give --group-by too."
            )
    if unlabelled := [names[place] for place, label in chosen.items() if not label]:
        raise InputError(f"{where} gives no class for {some(unlabelled)}. Fill it in, or choose with --material.")
    order = {label: number for number, label in enumerate(dict.fromkeys(chosen.values()))}
    return Selection(tuple(order), list(chosen), np.array([order[label] for label in chosen.values()]))

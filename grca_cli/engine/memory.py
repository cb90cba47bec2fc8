"""A Store that lasts as long as the call."""

from collections.abc import Mapping
from fnmatch import fnmatchcase

from grca_cli.model import Array, Arrays


class MemoryStore:
    def __init__(self) -> None:
        self._results: dict[str, Mapping[str, Array]] = {}
        self._chains: dict[str, Arrays] = {}

    def result(self, unit: str, wanted: str = "*") -> Arrays | None:
        if unit not in self._results:
            return None
        return {name: values for name, values in self._results[unit].items() if fnmatchcase(name, wanted)}

    def chain(self, unit: str) -> Arrays | None:
        return self._chains.get(unit)

    def save_result(self, unit: str, arrays: Mapping[str, Array]) -> None:
        self._results[unit] = arrays
        self._chains.pop(unit, None)

    def save_chain(self, unit: str, arrays: Mapping[str, Array]) -> None:
        self._chains[unit] = dict(arrays)

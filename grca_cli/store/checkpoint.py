"""Saved work: NumPy archives that are written aside, synced and renamed, and whose checksums are read back."""

import io
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from grca_cli.errors import InputError
from grca_cli.formats.files import write_atomically
from grca_cli.model import Array, Arrays
from grca_cli.store.folder import RunFolder

log = logging.getLogger(__name__)
WORK_VERSION = 1


def save_arrays(path: Path, arrays: Mapping[str, Array], stamp: str) -> None:
    buffer = io.BytesIO()
    # The archive's own list of names has no checksum, so it is kept a second time.
    header = {"_version": np.array(WORK_VERSION), "_stamp": np.array(stamp), "_names": np.array(sorted(arrays), str)}
    np.savez(buffer, **header, **arrays)  # type: ignore[arg-type]
    write_atomically(path, buffer.getvalue())


def load_arrays(path: Path, stamp: str, wanted: str = "*") -> Arrays | None:
    """The arrays whose names match the pattern `wanted`; None if the file is absent, damaged, or another run's."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if archive["_version"] > WORK_VERSION:
                raise InputError(f"{path} was written by a newer grca. Upgrade grca, or use --restart.")
            if archive["_stamp"] != stamp:
                return None
            return {name: archive[name] for name in archive["_names"].tolist() if fnmatchcase(name, wanted)}
    except FileNotFoundError:
        return None
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged archive fails in many ways
        log.warning(f"{path} is damaged, and is passed over.")
        return None


@dataclass
class FolderStore:
    """The checkpoints of an unfinished run."""

    folder: RunFolder
    stamp: str
    check_inputs: Callable[[], None] = lambda: None
    seconds: float = field(default=0.0, init=False)  # spent saving

    def result(self, unit: str, wanted: str = "*") -> Arrays | None:
        return load_arrays(self._path(unit, "done"), self.stamp, wanted)

    def chain(self, unit: str, wanted: str = "*") -> Arrays | None:
        return load_arrays(self._path(unit, "chain"), self.stamp, wanted)

    def save_result(self, unit: str, arrays: Mapping[str, Array]) -> None:
        self._save(self._path(unit, "done"), arrays)
        self._path(unit, "chain").unlink(missing_ok=True)
        self.folder.log(f"Saved {unit}.")

    def save_chain(self, unit: str, arrays: Mapping[str, Array]) -> None:
        self._save(self._path(unit, "chain"), arrays)

    def forget(self, unit: str) -> None:
        self._path(unit, "done").unlink(missing_ok=True)

    def units(self, kind: str) -> list[str]:
        """The units that have a `done` or a `chain` file."""
        return sorted(path.name.partition(".")[0] for path in self.folder.progress.glob(f"[!.]*.{kind}.npz"))

    def _path(self, unit: str, kind: str) -> Path:
        return self.folder.progress / f"{unit}.{kind}.npz"

    def _save(self, path: Path, arrays: Mapping[str, Array]) -> None:
        started = time.perf_counter()
        self.check_inputs()
        path.parent.mkdir(exist_ok=True)
        save_arrays(path, arrays, self.stamp)
        self.seconds += time.perf_counter() - started

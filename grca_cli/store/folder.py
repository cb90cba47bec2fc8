"""A run's folder: its lock, its log, and which of its files are ours."""

import errno
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from grca_cli.errors import GrcaError, InputError
from grca_cli.formats.files import aside, write_atomically
from grca_cli.model import Layer
from grca_cli.store.lock import holding
from grca_cli.store.manifest import Manifest, write_manifest

LIBRARY, LOG = "endmembers.csv", "run.log"
_OURS = "files.txt"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "Permission denied")
    except OSError as error:
        kind = GrcaError if error.errno in _NO_ROOM else InputError
        raise kind(
            f"{path} cannot be used as a folder to write to ({error.strerror}). Check its rights, or use another."
        ) from None


def require_free(folder: Path, names: Iterable[str], ours: Iterable[str], way_out: str) -> None:
    if taken := sorted(name for name in set(names) - set(ours) if os.path.lexists(folder / name)):
        raise InputError(f"{folder} already holds {', '.join(taken)}, which grca did not write there. {way_out}")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def work(self) -> Path:
        return self.path / ".work"

    @property
    def progress(self) -> Path:
        """What only an unfinished run needs."""
        return self.work / "progress"

    @property
    def review(self) -> Path:
        return self.work / "review.npz"

    @property
    def scores(self) -> Path:
        return self.work / "scores.json"

    @property
    def lock(self) -> Path:
        return self.work / "lock"

    @property
    def calibration(self) -> Path:
        return self.work / "calibration.npz"

    @property
    def sample(self) -> Path:
        return self.work / "sample.npz"

    @property
    def null(self) -> Path:
        """What the method made of linear pixels."""
        return self.work / "null.npz"

    def raster_files(self, layer: Layer, format: str) -> list[Path]:
        """The data first."""
        if not layer.public:
            return [self.work / f"{layer.name}.tif"]
        return [self.path / (layer.name + suffix) for suffix in ((".img", ".hdr") if format == "envi" else (".tif",))]

    def style(self, layer: Layer) -> Path:
        """QGIS takes this for the look of the map."""
        return self.path / f"{layer.name}.qml"

    @contextmanager
    def locked(self) -> Iterator[None]:
        make_folder(self.path)
        make_folder(self.work)
        with holding(self.lock, self.path):
            yield

    def log(self, text: str) -> None:
        """A log that cannot be written stops nothing."""
        with suppress(OSError), (self.path / LOG).open("a", encoding="utf-8", errors="replace") as file:
            file.write(f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} {text}\n")

    def claimed(self, manifest: Manifest, paths: list[Path]) -> Manifest:
        """Record that these files will be ours, so that a later --overwrite removes them."""
        names = {path.name for path in paths}
        require_free(self.path, names, manifest.files, "Move that away first.")
        if not names <= set(manifest.files):
            self.record(manifest := replace(manifest, files=sorted({*manifest.files, *names})))
        return manifest

    def record(self, manifest: Manifest) -> None:
        """The list of our files is kept twice, so that --restart knows them even if run.json is damaged."""
        write_atomically(self.work / _OURS, "\n".join(manifest.files).encode())
        write_manifest(self.path, manifest)

    def ours(self, manifest: Manifest | None) -> list[str]:
        if manifest:
            return [Path(str(name)).name for name in manifest.files]
        with suppress(OSError, ValueError):
            return [Path(name).name for name in (self.work / _OURS).read_text().split()]
        return []

    def clear(self, manifest: Manifest | None) -> None:
        """Remove what an earlier run wrote, and nothing else. The log stays."""
        if manifest:
            write_manifest(self.path, replace(manifest, status="running"))
        for path in (self.path / name for name in self.ours(manifest)):
            for version in (path, aside(path), aside(aside(path))):
                version.unlink(missing_ok=True)
        self.drop_progress()
        for path in [self.scores, *self.work.glob("*.npz"), *self.work.glob("*.tif")]:
            path.unlink(missing_ok=True)

    def drop_progress(self) -> None:
        shutil.rmtree(self.progress, ignore_errors=True)

"""Room for data that must be unpacked before they can be read by window. It goes when its owner does."""

import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from grca_cli import limits
from grca_cli.errors import InputError

CHUNK_BYTES = 2**22


def require_plausible(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > max(limits.ALWAYS_UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"{path} would unpack from {packed:,} to {unpacked:,} bytes, over {limits.UNPACKED_RATIO} times as many. "
            "If you trust it, unpack it yourself."
        )


@contextmanager
def making_room(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be unpacked into the temporary folder ({error.strerror}). Set TMPDIR to one that has room."
        ) from None


class ScratchFile:
    """A file with no name, so that not even a killed process leaves it behind."""

    def __init__(self, origin: Path) -> None:
        self.origin = origin
        with making_room(origin):
            self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def append(self, chunks: Iterable[Any]) -> tuple[int, int]:
        """Where they start, and their size."""
        start = self.file.seek(0, os.SEEK_END)
        for chunk in chunks:
            with making_room(self.origin):
                self.file.write(chunk)
                self.file.flush()
        return start, self.file.tell() - start


class ScratchFolder:
    def __init__(self, origin: Path) -> None:
        with making_room(origin):
            self.path = Path(tempfile.mkdtemp(prefix="grca-"))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)


def inflated(packed: Iterable[bytes]) -> Iterator[bytes]:
    """A zlib stream, in pieces of a bounded size."""
    inflater = zlib.decompressobj()
    for chunk in packed:
        while chunk and not inflater.eof:
            yield inflater.decompress(chunk, CHUNK_BYTES)
            chunk = inflater.unconsumed_tail
    yield inflater.flush()

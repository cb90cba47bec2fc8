"""One process at a time in a folder. The lock is the operating system's, so it is freed however the process ends."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from grca_cli.errors import Unfinished

log = logging.getLogger(__name__)
_held: set[IO[bytes]] = set()


def _let_go_in_child() -> None:
    """A forked child shares its parent's locks, and would keep them if the parent were killed."""
    while _held:
        _held.pop().close()


os.register_at_fork(after_in_child=_let_go_in_child)


@contextmanager
def holding(lock: Path, folder: Path) -> Iterator[None]:
    with lock.open("ab", buffering=0) as file:
        _held.add(file)
        try:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise Unfinished(f"Another process is working in {folder}. Run the same command later.") from None
            except OSError:
                log.warning(f"The file system of {folder} has no locks. See that one process at a time works there.")
            yield
        finally:
            _held.discard(file)
            with suppress(OSError, ValueError):
                fcntl.flock(file, fcntl.LOCK_UN)

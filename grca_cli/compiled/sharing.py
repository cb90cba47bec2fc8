"""Compile on two cores. Numba holds one lock while it compiles, so that takes a second process.

The companion goes through the same kernels from the far end, and the two meet in the cache. Nothing depends on it.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

UNSAVED: set[str] = set()  # kernels that the cache could not take
at_first_miss: list[Callable[[], None]] = []
_dry_runs: list[dict[tuple[Any, tuple[Any, ...]], None]] = []


@contextmanager
def companion(module: str, arguments: Sequence[str], threads: int | None) -> Iterator[None]:
    """Meanwhile, the first kernel that is not in the cache starts `python -m module`."""

    def start() -> None:
        from grca_cli.compiled.team import allowed_cores

        if (threads or allowed_cores()) > 1:
            with suppress(OSError):
                streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                process = subprocess.Popen([sys.executable, "-P", "-m", module, *arguments], **streams)  # type: ignore[call-overload]
                stack.enter_context(process)
                stack.callback(process.kill)

    with ExitStack() as stack:
        at_first_miss.append(start)
        stack.callback(at_first_miss.clear)
        yield


@contextmanager
def dry_run() -> Iterator[None]:
    """Kernels that are defined meanwhile only note how they are called. At the end they are compiled, last first."""
    _dry_runs.append({})
    yield
    for dispatcher, signature in reversed(_dry_runs[0]):
        dispatcher.compile(signature)


def unless_dry(dispatcher: Any) -> Any:
    def note(*arguments: Any) -> None:
        _dry_runs[0][dispatcher, tuple(map(dispatcher.typeof_pyval, arguments))] = None

    return note if _dry_runs else dispatcher

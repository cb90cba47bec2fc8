"""What SIGINT and SIGTERM do to a command."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from grca_cli.engine.pacing import Clock
from grca_cli.settings import BatchSettings

_SIGNALS = signal.SIGINT, signal.SIGTERM


def _terminate(number: int, frame: Any) -> None:
    # An exception raised here could land inside the compiler and leave its lock held. Every write is atomic anyway.
    os._exit(128 + number)


def end_at_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, _terminate)


@contextmanager
def running_clock(settings: BatchSettings) -> Iterator[Clock]:
    """Meanwhile a signal asks for a stop at the next checkpoint, and a second SIGINT ends the process at once."""
    clock = Clock.start(settings)

    def remember(number: int, frame: Any) -> None:
        if clock.signal_number == number == signal.SIGINT:
            _terminate(number, frame)
        clock.signal_number = clock.signal_number or number

    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, remember) for number in numbers}
    try:
        yield clock
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

"""Results go to standard output; notes and warnings go to standard error."""

import logging
import sys

import click


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        wipe = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
        click.echo(wipe + "Warning: " * (record.levelno >= logging.WARNING) + record.getMessage(), err=True)


_HANDLER = _Handler(logging.INFO)


def open_streams(quiet: bool) -> None:
    # With a handler at the root, libraries' own chatter no longer falls through to standard error.
    logging.basicConfig(handlers=[logging.NullHandler()])
    logging.captureWarnings(True)
    for name in ("distributed", "tornado"):  # they print their own tracebacks, whereas a failure ends in one message
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    package = logging.getLogger("grca_cli")
    package.setLevel(logging.INFO)
    package.addHandler(_HANDLER)
    _HANDLER.setLevel(logging.ERROR if quiet else logging.INFO)


def say(text: str) -> None:
    if _HANDLER.level < logging.ERROR:
        click.echo(text)


def say_why_it_ended(text: str, is_error: bool) -> None:
    """A stop that the same command resumes is no error, so that cron does not mail it."""
    if is_error or _HANDLER.level < logging.ERROR:
        click.echo("Error: " * is_error + text, err=True)


def say_json(value: object) -> None:
    from grca_cli.store.manifest import json_bytes

    click.echo(json_bytes(value).decode(), nl=False)

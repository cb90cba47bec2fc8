"""Open the files that users name, and decode text however it was saved."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from pathlib import Path

from grca_cli import limits
from grca_cli.errors import InputError

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_8", "cp1252", "latin_1"]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the operating system's refusals into messages."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the file and its rights.") from None


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Around another library's reader, which may raise anything at a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error.__cause__ or error).strip().rstrip(".")[:300] or type(error).__name__
        raise InputError(f"{path} cannot be read ({cause}). It may be damaged: copy or export it again.") from None


def file_size(path: Path) -> int:
    """The size of an ordinary file. Anything else is refused: a pipe would hang, and cannot be read twice."""
    with reading(path):
        status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not an ordinary file"
        raise InputError(f"{path} is {kind}. Name a file.")
    return status.st_size


def walk(folder: Path, depth: int) -> list[Path]:
    """The files down to `depth` folders below, in the order of their paths. Hidden ones and runs are passed over."""
    files: list[Path] = []
    with reading(folder), os.scandir(folder) as listing:
        entries = sorted(
            (entry for entry in listing if not entry.name.startswith((".", "~$", "__MACOSX"))), key=attrgetter("name")
        )
    for entry in entries:
        path = folder / entry.name
        with suppress(OSError):
            if entry.is_file():
                files.append(path)
            elif depth and entry.is_dir() and os.access(path, os.R_OK) and not (path / "run.json").exists():
                files += walk(path, 0 if entry.is_symlink() else depth - 1)
        if len(files) > limits.FOLDER_FILES:
            raise InputError(f"{folder} holds over {limits.FOLDER_FILES:,} files. Name the folder that you need.")
    return files


def first_bytes(path: Path, count: int = 1024) -> bytes:
    file_size(path)
    with reading(path), path.open("rb") as file:
        return file.read(count)


def first_words(path: Path, count: int = 1024) -> str:
    """The ASCII of a file's start, in whatever encoding: enough to tell its format."""
    return first_bytes(path, count).replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n").strip()


def decode(data: bytes) -> str | None:
    """Text with newlines as \\n and no byte-order mark; None for what is not text."""
    from charset_normalizer import from_bytes

    # Left to choose freely, the library takes short Western files for Chinese, and tables for noise.
    found = from_bytes(data, cp_isolation=_WIDE if b"\0" in data[:200].rstrip(b"\0") else _NARROW, threshold=99)
    text = str(min(found, key=lambda match: match.encoding != "utf_8", default="\0?"))
    text = text.replace("\ufeff", "").removeprefix("\xef\xbb\xbf")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    return None if "\0" in text else text


def read_text(path: Path, limit: int, what: str) -> str:
    size = file_size(path)
    if size > limit:
        raise InputError(f"{path} has {size:,} bytes, but {what} may have at most {limit:,}. Is it the right file?")
    with reading(path):
        text = decode(path.read_bytes())
    if text is None:
        raise InputError(f"{path} is not text, so it cannot be {what}. Is it the right file?")
    return text

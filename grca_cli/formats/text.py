"""Open the files that users name, and decode text however it was saved."""

import codecs
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from grca_cli.errors import InputError

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def first_bytes(path: Path, count: int = 1024) -> bytes:
    file_size(path)
    with reading(path), path.open("rb") as file:
        return file.read(count)


def decode(data: bytes) -> str:
    """Text with newlines as \\n and no byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:200]
    if encoding is None and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        # Windows' superset of Latin-1.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def read_text(path: Path, limit: int, what: str) -> str:
    size = file_size(path)
    if size > limit:
        raise InputError(f"{path} has {size:,} bytes, but {what} may have at most {limit:,}. Is it the right file?")
    with reading(path):
        text = decode(path.read_bytes())
    if "\0" in text:
        raise InputError(f"{path} is not text, so it cannot be {what}. Is it the right file?")
    return text

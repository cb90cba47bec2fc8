"""TIFF's LZW as a stream (TIFF 6.0, section 13). libtiff holds a whole strip in memory, however large it is."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from grca_cli.compiled.kernel import kernel
from grca_cli.model import Array

_CLEAR, _END, _FIRST, _CODES = 256, 257, 258, 4096
_SEGMENT_BYTES, _SEGMENT_VALUES = 8192, 2**23  # the most between two clear codes, packed and unpacked


def unpacked(packed: Iterable[bytes]) -> Iterator[bytes]:
    """It ends early where the stream is damaged."""
    rest, bit, out = b"", 0, np.empty(2 * _SEGMENT_VALUES, np.uint8)
    starts = np.empty(_CODES + 2, np.int64)  # entry n is the output from starts[n] to starts[n + 1], inclusive
    # The ones that follow the last chunk are a code that ends the stream, if it lacks its own.
    for chunk in chain(packed, [b"\xff" * _SEGMENT_BYTES]):
        rest, bit = rest[bit // 8 :] + chunk, bit % 8
        while len(rest) - bit // 8 > _SEGMENT_BYTES:
            bit, size, is_over = _decode(np.frombuffer(rest, np.uint8), bit, out, starts)
            yield out[:size].tobytes()
            if is_over:
                return


@kernel
def _decode(data: Array, bit: int, out: Array, starts: Array) -> tuple[int, int, bool]:
    """Whole segments, each up to its clear code: (the next bit, the bytes in `out`, whether the stream is over)."""
    size, newest = 0, _FIRST
    while True:
        width = 9 + (newest > 511) + (newest > 1023) + (newest > 2047)
        word = (np.int64(data[bit >> 3]) << 16) | (np.int64(data[(bit >> 3) + 1]) << 8) | np.int64(data[(bit >> 3) + 2])
        code = (word >> (24 - width - (bit & 7))) & ((1 << width) - 1)
        bit += width
        if code == _CLEAR:
            newest = _FIRST
            if size >= _SEGMENT_VALUES or len(data) - (bit >> 3) <= _SEGMENT_BYTES:
                return bit, size, False
            continue
        if code == _END or code >= newest or newest > _CODES:
            return bit, size, True
        starts[newest] = size
        newest += 1
        if code < _CLEAR:
            out[size] = code
            size += 1
        else:
            for place in range(starts[code], starts[code + 1] + 1):
                out[size] = out[place]
                size += 1

"""Tell which spectra are repeated readings of one sample, by their names."""

import re
from collections.abc import Sequence
from itertools import pairwise

_ENDING = re.compile(r"(\.(asd|sed|sig|txt|csv|ref|rts|sco))+$", re.I)
_COUNTED = re.compile(r"(.+?)(?:[ _.-]+(?:rep)?(\d{1,9})|(\d{5})|(?<!\d)(0\d{2,3}))")
_LARGEST_STEP = 4  # mix_25 and mix_50 are two mixtures


def sample_names(names: Sequence[str]) -> list[str]:
    """For each name, that of its sample: without the counter, as in a_001, a00001.asd or a.1."""
    found = {name: _COUNTED.fullmatch(_ENDING.sub("", name)) if len(name) < 300 else None for name in names}
    parts = {name: (match[1], match[match.lastindex or 0]) for name, match in found.items() if match}
    counters: dict[str, set[str]] = {}
    for stem, counter in parts.values():
        counters.setdefault(stem, set()).add(counter)
    counted = {stem for stem, own in counters.items() if _are_counters(own)}
    return [parts[name][0] if name in parts and parts[name][0] in counted else name for name in names]


def _are_counters(texts: set[str]) -> bool:
    if len(texts) == 1:
        return next(iter(texts)).startswith("00")
    return min(b - a for a, b in pairwise(sorted(map(int, texts)))) <= _LARGEST_STEP

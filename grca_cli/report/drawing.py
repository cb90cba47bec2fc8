"""The look that every figure shares, and its way to PNG."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from grca_cli.formats.rasters.looks import PALETTE

__all__ = ["NODATA", "PALETTE", "canvas", "png", "short"]

NODATA = "#d9d9d9"
_STYLE = {
    "text.parse_math": False,  # a $ in a material's name is text
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "figure.dpi": 130,
    "figure.constrained_layout.use": True,
}


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.style.context(["default", _STYLE]):
        yield Figure((width, height))


def png(figure: Figure) -> bytes:
    """With a palette: a map has at most 256 colours, and a noisy one shrinks to a third."""
    raw, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="rgba")
    width, height = (int(side) for side in figure.bbox.size)
    image = Image.frombuffer("RGBA", (width, height), raw.getvalue()).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(packed, "PNG")
    return packed.getvalue()


def short(name: str) -> str:
    """A name that fits a legend. Matplotlib would hide one that starts with an underscore."""
    return (" " if name.startswith("_") else "") + (name if len(name) <= 28 else name[:27] + "…")

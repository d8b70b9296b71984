"""What all pictures share. They are PNG images, so that nothing in a user's names can act in the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from stopwise.terminal.output import plain

# The palette of Okabe and Ito, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
    "date.converter": "concise",
    "legend.frameon": False,
    "agg.path.chunksize": 10_000,
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str  # in base 64


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def label(text: str) -> str:
    text = plain(text)
    return text if len(text) <= 40 else f"{text[:37]}..."


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int = 3, height: float = 3.1) -> tuple[Figure, list[Any]]:
    columns = min(count, 2 if count == 4 else columns)
    rows = -(-count // columns)
    figure = Figure((10.5, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend(axes: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    axes.legend(handles, [f" {label(name)}" for name in names], loc="upper left", bbox_to_anchor=(1, 1))


def finish(figure: Figure, title: str, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())

"""What every plot needs: values that can be drawn, and text that cannot break a figure."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from .arrays import Array

LARGEST = 1e100  # matplotlib overflows when it pads and ticks an axis that goes much further
MOST_POINTS = 4000  # in a line; a figure has fewer columns of pixels
MOST_MARKS = 150  # more would hide the line that they are on
_LONGEST_FORMULA = 300  # characters; mathtext's parser is slow on more
_WIDEST_FORMULA = 3000  # points; a wider one fits no figure
_LONGEST_ENTRY = 70  # characters in a line of a legend, which would crowd out the axes

Style = dict[str, Any]


def drawable(values: Any) -> Array:
    """The values, with a gap in place of each that is too large to draw."""
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def outline(time: Array, values: Array) -> tuple[Array, Array]:
    """A long curve cut down to the lowest and highest point of each stretch, so no peak is lost."""
    if len(values) <= MOST_POINTS:
        return time, values
    known = np.flatnonzero(~np.isnan(values))
    values = values[: known[-1] + 1 if known.size else 1]
    width = -(-2 * len(values) // MOST_POINTS)
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    gaps, starts = np.isnan(rows), width * np.arange(len(rows))
    low, high = np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1)
    kept = np.unique(np.r_[0, starts + low, starts + high, len(values)].clip(max=len(values) - 1))
    return time[kept], values[kept]


def mark_edge(ax: Axes, times: Array, height: float, **style: Any) -> None:
    """Ticks at a share of the panel's height. They are fainter where there are many."""
    alpha = float(np.clip(3 * MOST_MARKS / max(len(times), 1), 0.02, 1))
    heights, across = np.full(len(times), height), ax.get_xaxis_transform()
    ax.plot(times, heights, "|", ms=6, alpha=alpha, transform=across, **style)


def literal(text: object) -> str:
    """Users' text for matplotlib: valid mathtext renders, and any other line shows as typed."""
    if not plt.rcParams["text.parse_math"]:
        return str(text)
    lines = str(text).split("\n")
    return "\n".join(line if _renders(line) else line.replace("$", r"\$") for line in lines)


def _renders(line: str) -> bool:
    """Whether it has mathtext, and no fault that would break the figure as it is drawn."""
    if not is_math_text(line) or len(line) > _LONGEST_FORMULA:
        return False
    try:
        return bool(abs(MathTextParser("path").parse(line).width) < _WIDEST_FORMULA)
    except (ValueError, ArithmeticError, RecursionError):
        return False


def legend_text(label: object) -> str:
    """Escape and wrap a legend's label. A leading underscore, which would hide it, gets a space."""
    text = str(label)
    if len(text) > _LONGEST_ENTRY and not _renders(text):
        text = "\n".join(textwrap.wrap(text, _LONGEST_ENTRY // 2))
    return " " * text.startswith("_") + literal(text)


def unlike(line: Line2D) -> Style:
    """The style of a curve that goes with this one: its colour, and other dashes."""
    return {"color": line.get_color(), "linestyle": "-." if line.get_linestyle() == "--" else "--"}


def time_label(dt: float | bool | None) -> str:
    return "Step" if dt is True or dt is None else "Time"

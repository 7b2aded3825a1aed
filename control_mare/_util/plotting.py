"""python-control's plotting conventions: ``ax=``, ``title=``, styles, and a ControlPlot back."""

import textwrap
from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from control.exception import ControlArgument, ControlDimension
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text, normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from . import checks
from .arrays import Array

LARGEST = 1e100  # matplotlib overflows when it pads and ticks an axis that goes much further
MOST_POINTS = 4000  # in a line; a figure has fewer columns of pixels
_MOST_MARKS = 150  # more would hide the line that they are on
_LONGEST_FORMULA = 300  # characters; mathtext's parser is slow on more
_WIDEST_FORMULA = 3000  # points; a wider one fits no figure
_LONGEST_ENTRY = 70  # characters in a line of a legend, which would crowd out the axes
_NO_COLOUR = "#01020304"  # that no one would ask for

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


def mark_edge(ax: Axes, times: Array, height: float, **style: Any) -> list[Line2D]:
    """Ticks at a share of the panel's height. They are fainter where there are many."""
    alpha = float(np.clip(3 * _MOST_MARKS / max(len(times), 1), 0.02, 1))
    heights, across = np.full(len(times), height), ax.get_xaxis_transform()
    return ax.plot(times, heights, "|", ms=6, alpha=alpha, transform=across, **style)


def mark_curve(
    ax: Axes, time: Array, values: Array, flags: Array, marker: str, edge: float, **style: Any
) -> list[Line2D]:
    """Mark the flagged points of a curve, or the panel's edge if they would hide the curve."""
    flags = flags & ~np.isnan(values)
    if flags.sum() > _MOST_MARKS:
        return mark_edge(ax, time[flags], edge, **style)
    return ax.plot(time[flags], values[flags], marker, ms=4, mfc="none", **style)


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


def line_style(fmt: tuple[Any, ...], properties: Style) -> Style:
    """A format string such as "r--" and keywords of `Line2D`, checked, as one set of keywords."""
    if len(fmt) > 1 or not all(isinstance(one, str) for one in fmt):
        raise ControlArgument(
            f"plot takes one format string, such as 'r--', and keywords; got {checks.describe(fmt)}"
        )
    if not (fmt or properties):
        return {}
    style: Style = {}
    probe = Figure().add_subplot()  # matplotlib reads a format only by drawing it
    probe.set_prop_cycle(color=[_NO_COLOUR])
    try:
        (line,) = probe.plot([], [], *fmt)
        if fmt:
            style = {"linestyle": line.get_linestyle(), "marker": line.get_marker()}
            style |= {} if line.get_color() == _NO_COLOUR else {"color": line.get_color()}
        style |= normalize_kwargs(properties, Line2D)
        line.set(**style)
    except (AttributeError, TypeError, ValueError) as error:
        raise ControlArgument(
            f"plot takes a format string, and keywords of a matplotlib line such as color=: {error}"
        ) from None
    return style


def legend_text(label: object) -> str:
    """Escape and wrap a legend's label. A leading underscore, which would hide it, gets a space."""
    text = str(label)
    if len(text) > _LONGEST_ENTRY and not _renders(text):
        text = "\n".join(textwrap.wrap(text, _LONGEST_ENTRY // 2))
    return " " * text.startswith("_") + literal(text)


def series_label(label: str | None, name: str) -> str:
    """The legend entry of one of several curves, under the user's label if there is one."""
    return name if label is None else f"{label}: {name}"


def stacked_axes(ax: Any, rows: int, width: float = 6.4, *, shared: bool = True) -> list[Axes]:
    """The caller's axes, or a new column of them that may share their horizontal axis."""
    if ax is None:
        size = (width, max(4.2, 1.5 * rows + 0.8))
        _, ax = plt.subplots(rows, sharex=shared, figsize=size, layout="constrained")
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in axes):
        raise ControlArgument(f"ax must hold matplotlib Axes; got {checks.describe(ax)}")
    if len(axes) not in (1, rows):
        wanted = "one Axes" + (f", or {rows} for separate panels" if rows > 1 else "")
        raise ControlDimension(f"ax must be {wanted}; got {len(axes)}")
    return axes


def draw(
    ax: Axes, *data: Any, label: str | None = None, chosen: Style | None = None, **style: Any
) -> list[Line2D]:
    """Plot lines, with one legend entry. What the user has ``chosen`` overrides the style."""
    if chosen and "color" in chosen:  # which then takes no turn in the cycle of colours
        style["color"] = chosen["color"]
    lines = ax.plot(*data, **style)
    for line in lines:
        line.set(**chosen or {})
    if label is not None:
        lines[0].set_label(legend_text(label))
    return lines


def unlike(line: Line2D) -> Style:
    """The style of a curve that goes with this one: its colour, and other dashes."""
    return {"color": line.get_color(), "linestyle": "-." if line.get_linestyle() == "--" else "--"}


def finish(
    axes: Sequence[Axes],
    lines: Sequence[list[Line2D]],
    title: str | None,
    *,
    outside: bool = False,
    gathered: bool = False,
) -> ct.ControlPlot:
    """Add the title and the legend to the top panel, and wrap up the plot.

    A ``gathered`` legend has the entries of all the panels, each once.
    """
    top, legend = axes[0], None
    entries: dict[str, Any] = {}
    for axis in axes if gathered else [top]:
        for handle, entry in zip(*axis.get_legend_handles_labels(), strict=True):
            entries.setdefault(entry if gathered else str(len(entries)), handle)
    if entries:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        legend = top.legend(handles=list(entries.values()), fontsize="small", **place)
        for handle in legend.get_lines():
            if handle.get_marker() == "|":  # the edge's ticks may be too faint to see alone
                handle.set_alpha(1)
    if title is not None:
        top.set_title(literal(title))
    grid = np.empty((len(axes), 1), dtype=object)
    for row, panel in enumerate(lines):
        grid[row, 0] = panel
    return ct.ControlPlot(grid, np.array(axes, dtype=object)[:, None], top.figure, legend=legend)


def time_label(dt: float | bool | None) -> str:
    return "Step" if dt is True or dt is None else "Time"

"""python-control's plotting conventions: a format, ``ax=``, ``title=``, and a ControlPlot back."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from control.exception import ControlArgument, ControlDimension
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from . import checks
from .arrays import Array
from .plotting import Style, drawable, legend_text, literal

_NO_COLOUR = "#01020304"  # that no one would ask for


class Picture:
    """A column of panels, with what the caller chose for the curves and the legend."""

    def __init__(self, fmt: tuple[str, ...], ax: Any, label: str | None, line: Style) -> None:
        self.style, self.label, self._ax = _line_style(fmt, line), label, ax

    def panels(self, rows: int, *, wide: bool = False, shared: bool = True) -> list[Axes]:
        """The caller's axes, or new ones. A wide picture has its legend beside the panels."""
        if (given := self._ax) is None:
            size = 7.6 if wide else 6.4, max(4.2, 1.5 * rows + 0.8)
            _, given = plt.subplots(rows, sharex=shared, figsize=size, layout="constrained")
        axes = list(np.ravel(np.asarray(given, dtype=object)))
        if not all(isinstance(one, Axes) for one in axes):
            raise ControlArgument(f"ax must hold matplotlib Axes; got {checks.describe(given)}")
        if len(axes) not in (1, rows):
            wanted = "one Axes" + (f", or {rows} for separate panels" if rows > 1 else "")
            raise ControlDimension(f"ax must be {wanted}; got {len(axes)}")
        self._axes, self._earlier = axes, [len(one.lines) for one in axes]
        self._wide = wide and axes[0].figure.get_constrained_layout()  # only that makes room
        return axes

    def entry(self, name: str | None) -> str | None:
        """The legend's text for a curve, under the caller's label. The name "" has no entry."""
        parts = [str(part) for part in (self.label, name) if part is not None]
        return legend_text(": ".join(parts)) if parts and name != "" else None

    def curve(self, axis: Axes, x: Array, y: Array, name: str | None, **style: Any) -> Line2D:
        """A main curve, on which the caller's choices override the style."""
        # A colour that is given at once takes no turn in the cycle of colours.
        line = self.beside(axis, x, y, name, **{"color": self.style.get("color")} | style)
        line.set(**self.style)
        return line

    def beside(self, axis: Axes, x: Any, y: Any, name: str | None, **style: Any) -> Line2D:
        """A curve to compare with, which keeps its own style."""
        return axis.plot(x, drawable(y), label=self.entry(name), **style)[0]

    def finish(self, title: str | None, gathered: bool = False) -> ct.ControlPlot:
        """Put the title and the legend on the top panel. A gathered one serves all the panels."""
        top, legend, entries = self._axes[0], None, dict[str, Any]()
        for axis in self._axes if gathered else [top]:
            for handle, entry in zip(*axis.get_legend_handles_labels(), strict=True):
                entries.setdefault(entry if gathered else str(len(entries)), handle)
        if entries:
            place: Style = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if self._wide else {}
            legend = top.legend(handles=list(entries.values()), fontsize="small", **place)
            for handle in legend.get_lines():
                if handle.get_marker() == "|":  # the edge's ticks may be too faint to see alone
                    handle.set_alpha(1)
        if title is not None:
            top.set_title(literal(title))
        lines = np.empty((len(self._axes), 1), dtype=object)
        for row, axis in enumerate(self._axes):
            lines[row, 0] = list(axis.lines[self._earlier[row] :])
        axes = np.array(self._axes, dtype=object)[:, None]
        return ct.ControlPlot(lines, axes, top.figure, legend=legend)


def _line_style(fmt: tuple[Any, ...], properties: Style) -> Style:
    """A format string such as "r--" and keywords of `Line2D`, checked, as one set of keywords."""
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
            "plot takes one format string, such as 'r--', and keywords of a matplotlib line, such "
            f"as color=; got {checks.describe([*fmt, *properties])}: {error}"
        ) from None
    return style


class Plotted:
    """A result that can be drawn."""

    def plot(
        self,
        *fmt: str,
        ax: Any = None,
        label: str | None = None,
        title: str | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Draw the picture that this class describes.

        Parameters
        ----------
        *fmt : str, optional
            A format string such as ``"r--"``, as in `control.time_response_plot`.
        ax : Axes or array_like of Axes, optional
            One for each panel, or a single one. The default is a new figure.
        label : str, optional
            A prefix for the entries of the legend.
        title : str, optional
            The title.
        **kwargs
            Properties of the main lines, such as ``color`` and ``linestyle``.

        Returns
        -------
        ControlPlot
            The lines, the axes and the figure.
        """
        self._draw(picture := Picture(fmt, ax, label, kwargs))
        return picture.finish(title)

    def _draw(self, picture: Picture) -> None:
        raise NotImplementedError

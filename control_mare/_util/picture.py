"""python-control's plotting conventions: a format, ``ax=``, ``title=``, and a ControlPlot back."""

from collections import defaultdict
from typing import Any

import control as ct
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from . import plotting
from .arrays import Array


class Picture:
    """A column of panels, with what the caller chose for the curves and the legend."""

    def __init__(self, fmt: tuple[str, ...], ax: Any, label: str | None, line: Any) -> None:
        self.style, self.label, self._ax = plotting.line_style(fmt, line), label, ax
        self.lines: dict[Axes, list[Line2D]] = defaultdict(list)

    def panels(self, rows: int, *, wide: bool = False, shared: bool = True) -> list[Axes]:
        """The caller's axes, or new ones. A wide picture has its legend beside the panels."""
        self._axes = plotting.stacked_axes(self._ax, rows, 7.6 if wide else 6.4, shared=shared)
        self._wide = wide
        return self._axes

    def entry(self, name: str) -> str:
        """The legend's text for one of several curves, under the caller's label."""
        return plotting.legend_text(plotting.series_label(self.label, name))

    def curve(self, axis: Axes, x: Array, y: Array, name: str | None, **style: Any) -> Line2D:
        """A main curve, on which the caller's choices override the style."""
        label = self.label if name is None else plotting.series_label(self.label, name)
        y = plotting.drawable(y)
        self.lines[axis] += plotting.draw(axis, x, y, label=label, chosen=self.style, **style)
        return self.lines[axis][-1]

    def beside(self, axis: Axes, x: Any, y: Any, name: str, **style: Any) -> Line2D:
        """A curve to compare with, which keeps its own style."""
        self.lines[axis] += axis.plot(x, plotting.drawable(y), label=self.entry(name), **style)
        return self.lines[axis][-1]

    def finish(self, title: str | None) -> ct.ControlPlot:
        lines = [self.lines[axis] for axis in self._axes]
        return plotting.finish(self._axes, lines, title, outside=self._wide)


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

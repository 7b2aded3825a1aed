"""The pictures of a trace, and of a link beside a trace."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from .._util import Array, plotting
from ..jump import Chain
from .channel import LOST
from .fit_checks import run_lengths

_WIDE_RANGE = 30  # a largest value this many times the usual one needs a logarithmic axis
_RAREST = 1e-4  # a link's curve ends at outages this much rarer than all of its outages
_LONGEST = 10_000  # or at this many steps, unless the trace has a longer one


def plot_latency(
    latency: Array,
    period: float | None,
    ax: Any,
    label: str | None,
    title: str | None,
    style: plotting.Style,
) -> ct.ControlPlot:
    (axis,) = plotting.stacked_axes(ax, 1, width=7.6)
    time, lost = np.arange(len(latency)) * (period or 1.0), np.isinf(latency)
    shown, came = plotting.drawable(latency), latency[~lost]
    lines = plotting.draw(axis, *plotting.outline(time, shown), ".-", lw=0.6, ms=2.5, chosen=style,
                          label=plotting.series_label(label, "latency"))  # fmt: skip
    name = plotting.legend_text(plotting.series_label(label, f"lost ({lost.mean():.1%})"))
    lines += plotting.mark_edge(axis, time[lost], 0.98, color="C3", label=name)
    if came.size and came.min() > 0 and came.max() > _WIDE_RANGE * np.median(came):
        axis.set_yscale("log")
    else:
        axis.update_datalim([(0, 0)])
    axis.set_xlabel("Packet" if period is None else "Packet number times period (s)")
    axis.set_ylabel("Latency (s)")
    return plotting.finish([axis], [lines], title, outside=True)


def plot_link(
    chain: Chain,
    delays: Array,
    record: Array | None,
    ax: Any,
    label: str | None,
    title: str | None,
    style: plotting.Style,
) -> ct.ControlPlot:
    """The outages and delays of a chain with these delays, and of a record if there is one."""
    axes = plotting.stacked_axes(ax, 2, shared=False)
    lost = delays == LOST
    measured = np.empty(0) if record is None else _measured_outages(record)
    link = [_outage_rates(chain, lost, len(measured)), _shares(delays, chain.stationary)]
    curves = [link]
    if record is not None:
        curves.append(
            [_by_length(measured), _shares(record, np.full(len(record), 1 / len(record)))]
        )

    lines = []
    for row, axis in enumerate(axes):
        panel = plotting.draw(axis, *link[row], "." if row else ".-", ms=5, chosen=style,
                              label=plotting.series_label(label, "link"))  # fmt: skip
        style = style | {"color": panel[0].get_color()}
        if style.get("marker") == "None":  # a single delay is one point, which needs a marker
            del style["marker"]
        if record is not None:
            panel += plotting.draw(axis, *curves[1][row], "o", mfc="none", mec="k", mew=0.6,
                                   label=plotting.series_label(label, "trace"))  # fmt: skip
        lines.append(panel)
        if any(len(curve[row][0]) for curve in curves):
            axis.set_yscale("log")
        else:
            axis.text(0.5, 0.5, "no outages", ha="center", transform=axis.transAxes)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axis.set_xlabel(("Outage (steps with no new packet)", "Delay (steps)")[row])
        axis.set_ylabel(("This long or longer,\nper step", "Share of steps")[row])
    for axis in axes[1:]:  # a full decade, or shares that all but agree would look far apart
        axis.set_ylim(min(axis.get_ylim()[0], 0.1), 1.5)
    if max(len(measured), len(link[0][0])) > _WIDE_RANGE:
        axes[0].set_xscale("log")
        axes[0].xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes[0].xaxis.set_minor_formatter(NullFormatter())
    if len(measured):  # a chain's tail may fall a hundred decades below anything measured
        bottom, top = axes[0].get_ylim()
        if bottom < _RAREST * measured[-1]:
            top = 2 * max(measured[0], link[0][1].max(initial=0))
            axes[0].set_ylim(_RAREST * measured[-1], top)
    return plotting.finish(axes, lines, title)


def _by_length(rates: Array) -> tuple[Array, Array]:
    return np.arange(1, len(rates) + 1), rates


def _measured_outages(record: Array) -> Array:
    """How many outages of at least 1, 2, ... steps start per step, as the record repeats."""
    lost = record == LOST
    counts = np.bincount(run_lengths(np.roll(lost, -lost.argmin())))[1:]
    return np.cumsum(counts[::-1])[::-1] / len(record)


def _outage_rates(chain: Chain, lost: Array, at_least: int) -> tuple[Array, Array]:
    """How many outages of at least 1, 2, ... steps a chain starts per step."""
    onward, share = chain.transition.T, chain.stationary * ~lost
    rates: list[float] = []
    for length in range(max(at_least, _LONGEST)):
        share = (onward @ share) * lost
        if not share.any() or (length >= max(at_least, 1) and share.sum() < _RAREST * rates[0]):
            break
        rates.append(share.sum())
    return _by_length(np.array(rates))


def _shares(delays: Array, weights: Array) -> tuple[Array, Array]:
    """Each delay that occurs, and the share of steps that take a packet with it."""
    taken = delays != LOST
    values, which = np.unique(delays[taken], return_inverse=True)
    return values, np.bincount(which, weights[taken])

"""The pictures of a trace, and of a link beside a trace."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, NullFormatter

from .._util import Array, Picture, plotting
from ..jump import Chain
from .arrivals import LOST
from .fit_checks import run_lengths

_WIDE_RANGE = 30  # a largest value this many times the usual one needs a logarithmic axis
_RAREST = 1e-4  # a link's curve ends at outages this much rarer than all of its outages
_LONGEST = 10_000  # or at this many steps, unless the trace has a longer one
_RINGS: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "none", "mec": "k", "mew": 0.6}


def draw_latency(picture: Picture, latency: Array, period: float | None) -> None:
    (axis,) = picture.panels(1, wide=True)
    time, lost = np.arange(len(latency)) * (period or 1.0), np.isinf(latency)
    points, came = plotting.outline(time, plotting.drawable(latency)), latency[~lost]
    picture.curve(axis, *points, "latency", marker=".", lw=0.6, ms=2.5)
    entry = picture.entry(f"lost ({lost.mean():.1%})")
    plotting.mark_edge(axis, time[lost], 0.98, color="C3", label=entry)
    if came.size and came.min() > 0 and came.max() > _WIDE_RANGE * np.median(came):
        axis.set_yscale("log")
    else:
        axis.update_datalim([(0, 0)])
    axis.set_xlabel("Packet" if period is None else "Packet number times period (s)")
    axis.set_ylabel("Latency (s)")


def draw_link(picture: Picture, chain: Chain, delays: Array, record: Array | None) -> None:
    """The outages and delays of a chain with these delays, and of a record if there is one."""
    top, *below = picture.panels(2, shared=False)
    measured = np.empty(0) if record is None else _measured_outages(record)
    rates = _outage_rates(chain, delays == LOST, len(measured))
    line = picture.curve(top, 1 + np.arange(len(rates)), rates, "link", marker=".", ms=5)
    if record is not None:
        picture.beside(top, 1 + np.arange(len(measured)), measured, "trace", **_RINGS)
    if longest := max(len(measured), len(rates)):
        top.set_yscale("log")
    else:
        top.text(0.5, 0.5, "no outages", ha="center", transform=top.transAxes)
    top.set(xlabel="Outage (steps with no new packet)", ylabel="This long or longer,\nper step")
    if len(measured) and top.get_ylim()[0] < _RAREST * measured[-1]:
        # A chain's tail may fall a hundred decades below anything measured.
        top.set_ylim(_RAREST * measured[-1], 2 * rates.max(initial=measured[0]))

    picture.style["color"] = line.get_color()
    if picture.style.get("marker") == "None":  # a single delay is one point, which needs a marker
        del picture.style["marker"]
    for axis in below:
        picture.curve(axis, *_shares(delays, chain.stationary), "link", ls="", marker=".", ms=5)
        if record is not None:
            picture.beside(axis, *_shares(record, np.ones(len(record))), "trace", **_RINGS)
        axis.set(xlabel="Delay (steps)", ylabel="Share of steps", yscale="log")
        axis.set_ylim(min(axis.get_ylim()[0], 0.1), 1.5)  # or like shares would look far apart
    for axis in top, *below:
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if longest > _WIDE_RANGE:
        top.set_xscale("log")
        top.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def _measured_outages(record: Array) -> Array:
    """How many outages of at least 1, 2, ... steps start per step, as the record repeats."""
    lost = record == LOST
    counts = np.bincount(run_lengths(np.roll(lost, -lost.argmin())))[1:]
    return np.cumsum(counts[::-1])[::-1] / len(record)


def _outage_rates(chain: Chain, lost: Array, at_least: int) -> Array:
    """How many outages of at least 1, 2, ... steps a chain starts per step."""
    onward, share = chain.transition.T, chain.stationary * ~lost
    rates: list[float] = []
    for length in range(max(at_least, _LONGEST)):
        share = (onward @ share) * lost
        if not share.any() or (length >= max(at_least, 1) and share.sum() < _RAREST * rates[0]):
            break
        rates.append(share.sum())
    return np.array(rates)


def _shares(delays: Array, weights: Array) -> tuple[Array, Array]:
    """Each delay that occurs, and the share of steps that take a packet with it."""
    values, which = np.unique(delays[delays != LOST], return_inverse=True)
    return values, np.bincount(which, weights[delays != LOST]) / weights.sum()

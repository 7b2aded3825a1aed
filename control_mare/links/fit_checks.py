"""Whether a packet log bears out the two-state chain that is fitted to it.

In that chain a run of losses, or of arrivals, ends with the same probability at every step. Its
length is thus geometric, which two exact tests check with no knowledge of that probability.
"""

import numpy as np
from scipy.special import gammaln

from .._util import Array

_FEWEST_BURSTS = 20  # with fewer, the mean length of a burst may be off by half
_FALSE_ALARM = 5e-4  # for each of the four tests, so at most 0.2% in all
_REMEDY = (
    "A verdict on this fit may be far off either way. Use MarkovLink.from_trace, which keeps every "
    "outage as it was measured, or the trace itself as the link"
)


def run_lengths(flags: Array) -> Array:
    """The length of each run of true flags."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return edges[1::2] - edges[::2]


def two_state_doubts(arrived: Array) -> list[str]:
    """A warning's text, if there is cause for one."""
    causes = []
    for what, flags in ("bursts of losses", ~arrived), ("runs between bursts", arrived):
        if fault := _not_geometric(run_lengths(flags), unfinished=bool(flags[-1])):
            causes.append(f"the trace contradicts a two-state chain: its {what} {fault}")
            break
    if (bursts := len(run_lengths(~arrived))) < _FEWEST_BURSTS:
        causes.append(
            f"the trace has too few bursts to fix the chain: {bursts}, where it takes "
            f"{_FEWEST_BURSTS}, so record a longer one"
        )
    return [f"{'; and '.join(causes)}. {_REMEDY}"] if causes else []


def _not_geometric(lengths: Array, unfinished: bool) -> str | None:
    """How the runs depart from a geometric law. The end of the log may cut off the last."""
    runs, steps, longest = len(lengths), int(lengths.sum()), int(lengths.max())
    # Given their total, every way to cut the steps into so many runs is equally likely.
    log_chance = _log_choose(steps - longest, runs - 1) - _log_choose(steps - 1, runs - 1)
    if runs * np.exp(log_chance) < _FALSE_ALARM:
        expected = runs * (1 - runs / steps) ** (longest - 1)
        return (
            f"have a heavy tail, with one of {longest} packets where the chain expects "
            f"{expected:.1g} so long"
        )

    # Fisher's test: do runs end as readily after their first few steps as within them?
    finished, exposed = (lengths[:-1] if unfinished else lengths), lengths.copy()
    exposed[-1] -= unfinished
    cuts = np.unique(np.geomspace(1, max(longest - 1, 1), 12).round().astype(int))
    for cut in cuts:
        early, ended = int(np.minimum(exposed, cut).sum()), int((finished <= cut).sum())
        fewer, more = _hypergeometric_tails(int(exposed.sum()), len(finished), early, ended)
        if min(fewer, more) < _FALSE_ALARM / (2 * len(cuts)):
            expected = len(finished) * (1 - (1 - len(finished) / exposed.sum()) ** cut)
            return (
                f"{'are too regular' if fewer < more else 'have a heavy tail'}, with {ended} of "
                f"{len(finished)} over within {cut} packet(s) where the chain expects "
                f"{expected:.0f}"
            )
    return None


def _log_choose(n: int | Array, k: int | Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _hypergeometric_tails(total: int, marked: int, drawn: int, found: int) -> tuple[float, float]:
    """The chances of at most and at least ``found`` marked items among those drawn."""
    k = np.arange(max(0, marked + drawn - total), min(marked, drawn) + 1)
    ways = _log_choose(marked, k) + _log_choose(total - marked, drawn - k)
    law = np.exp(ways - _log_choose(total, drawn))
    return float(law[k <= found].sum()), float(law[k >= found].sum())

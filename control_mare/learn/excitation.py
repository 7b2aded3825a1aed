"""Whether the data can answer at all."""

import numpy as np

from .._util import Array, DataError
from ..data import Record
from .least_squares import lengths, span, unexplained
from .regression import Regression

_LARGEST = 1e150


def require_samples(record: Record) -> None:
    n, m = len(record.state_labels), len(record.input_labels)
    needed = n + m + (record.offset is None)
    if record.size < needed:
        raise DataError(
            f"too few samples: {n} states and {m} inputs need at least {needed} transitions; got "
            f"{record.size}. Record more{', or use fewer lags' if record.lags else ''}"
        )


def require_range(record: Record) -> None:
    """Least squares forms the squares of the signals, which double precision must hold."""
    sizes = np.nanmax(np.abs(record.table), axis=0)
    if record.offset is not None:
        sizes = np.maximum(sizes, np.abs(record.offset))
    extreme = (sizes > _LARGEST) | ((sizes > 0) & (sizes < 1 / _LARGEST))
    if names := _named(record.measured_labels + record.input_labels, extreme):
        raise DataError(
            f"the signal {names} must peak between {1 / _LARGEST:g} and {_LARGEST:g} in size, "
            f"or its square is out of range; got {sizes[extreme][0]:g}. Change its units"
        )


def input_moves(regression: Regression) -> Array:
    """How many times each input changes its value."""
    inputs = regression.record.inputs(regression.rows)
    return np.count_nonzero(inputs[1:] != inputs[:-1], axis=0)


def own_share(columns: Array, others: Array) -> Array:
    """The part of each column that neither the rest nor ``others`` predicts, from 0 to 1."""
    shares = []
    for i, length in enumerate(lengths(columns)):
        rest = np.hstack([others, np.delete(columns, i, axis=1)])
        shares.append(np.linalg.norm(unexplained(columns[:, i], rest)) / length)
    return np.array(shares)


def excitation(regression: Regression) -> Array:
    data = regression.all
    return own_share(data.u, np.hstack([data.base, data.x]))


def input_effect(regression: Regression) -> float:
    """The largest fraction of a measured signal that the inputs' own motion accounts for."""
    data = regression.all
    outputs, past_inputs = np.split(data.x, [regression.p * regression.record.depth], axis=1)
    inputs = np.hstack([past_inputs, data.u])
    own = span(unexplained(inputs, np.hstack([data.base, outputs])), lengths(inputs))
    return float((np.linalg.norm(own.T @ data.target, axis=0) / lengths(data.target)).max())


def require_excitation(regression: Regression) -> None:
    """Raise DataError, naming the signal, if some coefficient cannot be found."""
    record, data = regression.record, regression.all
    if names := _constant(record.input_labels, data.u, data.one):
        raise DataError(
            f"the input {names} never moves, so the data have no excitation to show its effect. "
            "Vary it with an exploration signal, or leave it out of the inputs"
        )
    # In noisy data, so little exploration is no more than the rounding of the log.
    least = 1e-10 if regression.exact else 2e-4
    shares = excitation(regression)
    if names := _named(record.input_labels, shares < least):
        if regression.exact and shares.max() > 0 and _diverged(regression):
            raise DataError(_DIVERGED)
        raise DataError(
            f"the input {names} has no excitation of its own: it follows from the other logged "
            "signals, as under pure feedback, so its effect cannot be told from theirs. Add an "
            "independent exploration signal to it"
        )
    if input_effect(regression) < 1e-7 and _diverged(regression):
        raise DataError(_DIVERGED)
    if record.lags is None and len(regression.basis[1]) < regression.n:
        if _diverged(regression):
            raise DataError(_DIVERGED)
        shares = own_share(data.x, data.base)
        raise DataError(
            f"the state {_named(record.measured_labels, shares <= max(shares.min(), 1e-10))} has "
            "no excitation of its own: it is constant, or follows from the other states. Start "
            "episodes from varied states, or leave it out"
        )
    if record.lags and (names := _constant(record.measured_labels, data.target, data.one)):
        raise DataError(f"the output {names} never moves. Check its sensor, or leave it out")


_DIVERGED = (
    "the state grows so large that its excitation is lost in rounding. Record shorter episodes, "
    "or run the plant under a stabilizing gain with exploration"
)


def _diverged(regression: Regression) -> bool:
    sizes = np.abs(regression.record.table[:, : regression.p]).max(axis=1)
    return bool(sizes.max() > 1e6 * sizes[: regression.n + 2].max())


def _constant(labels: tuple[str, ...], columns: Array, one: Array) -> str:
    """The names of the columns that never move."""
    spread = np.linalg.norm(unexplained(columns, one), axis=0) / lengths(columns)
    return _named(labels, spread < 1e-10)


def _named(labels: tuple[str, ...], flags: Array) -> str:
    return " and ".join(repr(label) for label, flag in zip(labels, flags, strict=True) if flag)

"""python-control's two call forms, ``f(sys, ...)`` and ``f(A, B, ...)``."""

from collections.abc import Callable, Sequence
from typing import Any

import control as ct
from control.exception import ControlArgument

from . import checks
from .arrays import Array

_DESCRIPTOR = (
    "For a plant E x+ = A x + B u, pass solve(E, A) and solve(E, B). The gain is then the same, "
    "and X is E'XE for the X of control.dare"
)
_STABILIZING = (
    "Leave it out: the answer is always the stabilizing solution. For the other one of a lossless "
    "plant, use control.dare(..., stabilizing=False)"
)
_CORRELATED = (
    "The process and sensor noises must be uncorrelated, as in control.dlqe. For a cross "
    "covariance NN, the predictor gain is mare(A.T, C.T, G @ QN @ G.T, RN, gamma, S=G @ NN).G.T"
)
_LOSS_RATE = "Give the link as gamma, the probability that a packet arrives: 1 less the loss rate"

# What to write in place of a keyword that people bring from python-control, or guess.
_REMEDIES = {
    ("mare", "E"): _DESCRIPTOR,
    ("mare", "stabilizing"): _STABILIZING,
    ("mare", "N"): "The cross weight is S=, as in control.dare",
    ("lossy_dlqr", "E"): _DESCRIPTOR,
    ("lossy_dlqr", "stabilizing"): _STABILIZING,
    ("lossy_dlqr", "S"): "The cross weight is N=, as in control.dlqr",
    ("lossy_dlqe", "N"): _CORRELATED,
    ("lossy_dlqe", "NN"): _CORRELATED,
}
# What to write in place of an argument that python-control takes where gamma stands here.
_AFTER_THE_WEIGHTS = {
    "mare": f"gamma follows R, and the cross weight is the keyword S=. {_DESCRIPTOR}",
    "lossy_dlqr": "gamma follows R, and the cross weight is a keyword: write gamma, N=N",
    "lossy_dlqe": f"gamma follows RN. {_CORRELATED}",
}


def bind(
    function: str,
    args: Sequence[Any],
    keywords: dict[str, Any],
    matrices: Sequence[str],
    rest: Sequence[str],
    continuous: bool = False,
) -> tuple[ct.StateSpace | None, list[Any]]:
    """Sort out the call forms ``f(sys, *rest)`` and ``f(*matrices, *rest)``.

    Returns the system, if one was given, and the values of the remaining arguments. The flag says
    whether that system may be in continuous time.
    """
    if args and "data" not in matrices:
        checks.refuse_data(args[0])
    if args and isinstance(args[0], list | tuple) and any(map(_is_system, args[0])):
        raise ControlArgument(
            f"{function} takes one system; got a {type(args[0]).__name__} of them. mare and "
            "lossy_dlqr take a stack as matrices: [s.A for s in systems], [s.B for s in systems]"
        )
    has_system = "sys" in keywords or (len(args) > 0 and _is_system(args[0]))
    names = ["sys", *rest] if has_system else [*matrices, *rest]
    values = dict(zip(names, args, strict=False))

    def forms() -> str:
        heads = matrices, ["sys"]
        return " or ".join(f"{function}({', '.join([*head, *rest])})" for head in heads)

    positional = _AFTER_THE_WEIGHTS.get(function)
    if len(args) > len(names):
        _refuse(f"expected {forms()}; got {len(args)} positional arguments", positional)
    for name, value in keywords.items():
        if name in values:
            remedy = positional if name == "gamma" else None
            _refuse(f"{function} got a second value for {name!r}", remedy)
        if name not in names:
            guessed = "gamma" in names and ("loss" in name or "drop" in name) and name != "on_loss"
            _refuse(
                f"unrecognized keywords: {function} got the unknown option {name!r}",
                _REMEDIES.get((function, name), _LOSS_RATE if guessed else None),
            )
        values[name] = value
    if missing := [name for name in names if name not in values]:
        _refuse(
            f"not enough input arguments: expected {forms()}; got no {', '.join(missing)}",
            "gamma is the probability that a packet arrives, and 1 gives python-control's answer"
            if missing == ["gamma"]
            else None,
        )
    if checks.dimensions(values.get("gamma")) == 2:
        _refuse("gamma must be one number or a link; got a matrix", positional)
    ordered = [values[name] for name in names]
    return (
        (checks.state_space(ordered[0], continuous=continuous), ordered[1:])
        if has_system
        else (None, ordered)
    )


def _is_system(value: Any) -> bool:
    return isinstance(value, ct.InputOutputSystem)


def _refuse(fault: str, remedy: str | None) -> None:
    raise ControlArgument(fault if remedy is None else f"{fault}. {remedy}")


def bind_plant(
    function: str,
    args: Sequence[Any],
    keywords: dict[str, Any],
    rest: Sequence[str] = (),
    check: Callable[[Any, Any], tuple[Array, Array]] = checks.plant,
) -> tuple[Array, Array, list[Any]]:
    """The checked A and B of either call form, and the remaining arguments."""
    sys, values = bind(function, args, keywords, ("A", "B"), rest)
    if sys is not None:
        values = [sys.A, sys.B, *values]
    return *check(*values[:2]), values[2:]


def bound_system(args: Sequence[Any], keywords: dict[str, Any]) -> ct.StateSpace | None:
    """The system in a call that `bind` has accepted, if there is one."""
    first = keywords.get("sys", args[0] if args else None)
    return first if isinstance(first, ct.StateSpace) else None

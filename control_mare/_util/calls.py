"""python-control's two call forms, ``f(sys, ...)`` and ``f(A, B, ...)``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import control as ct
from control.exception import ControlArgument

from . import checks

_P = ParamSpec("_P")
_Result = TypeVar("_Result")

# python-control takes one more matrix where gamma stands here.
_AFTER_THE_WEIGHTS = {
    "mare": "The cross weight is the keyword S=",
    "lossy_dlqr": "The cross weight is the keyword N=",
    "lossy_dlqe": "The noises must be uncorrelated. For a cross covariance NN, the predictor "
    "gain is mare(A.T, C.T, G @ QN @ G.T, RN, gamma, S=G @ NN).G.T",
}


def bind(
    function: str,
    args: Sequence[Any],
    keywords: dict[str, Any],
    matrices: Sequence[str],
    rest: Sequence[str] = (),
    optional: Sequence[str] = (),
    continuous: bool = False,
) -> tuple[ct.StateSpace | None, list[Any]]:
    """Sort out the call forms ``f(*matrices, *rest)`` and ``f(sys, *rest)``.

    Returns the system, if there is one, and the values of the first form. A matrix that a system
    lacks is then an optional keyword. The flag says whether the system may be in continuous time.
    """
    first = args[0] if args else None
    if "data" not in matrices:
        checks.refuse_data(first)
    if isinstance(first, list | tuple) and any(map(_is_system, first)):
        raise ControlArgument(
            f"{function} takes one system; got a {type(first).__name__} of them. mare and "
            "lossy_dlqr take a stack as matrices: [s.A for s in systems], [s.B for s in systems]"
        )
    has_system = "sys" in keywords or _is_system(first)
    names = ["sys", *rest] if has_system else [*matrices, *rest]
    known = [*names, *(name for name in matrices if name not in "ABCD")]
    values = dict(zip(names, args, strict=False))
    faults = [f"got {len(args)} positional arguments"] * (len(args) > len(names))
    faults += [f"got a second value for {name!r}" for name in keywords if name in values]
    faults += [f"got the unknown option {name!r}" for name in keywords if name not in known]
    values |= keywords
    faults += [f"got no {name}" for name in names if name not in values and name not in optional]
    faults += ["got a matrix as gamma"] * (checks.dimensions(values.get("gamma")) == 2)
    if faults:
        forms = (f"{function}({', '.join([*head, *rest])})" for head in (matrices, ["sys"]))
        remedy = _AFTER_THE_WEIGHTS.get(function, "")
        raise ControlArgument(f"expected {' or '.join(forms)}; {faults[0]}. {remedy}".strip())
    sys = checks.state_space(values["sys"], continuous=continuous) if has_system else None
    given = [getattr(sys, name, values.get(name)) for name in matrices]
    return sys, given + [values.get(name) for name in rest]


def _is_system(value: Any) -> bool:
    return isinstance(value, ct.InputOutputSystem)


def with_a_system(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """For one that takes no A and B, where Python would only say that there are too many values."""

    @functools.wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _Result:
        if len(args) > 3:
            raise ControlArgument(
                f"expected {function.__name__}(sys, K, gamma) and keywords; got {len(args)} "
                "positional arguments. In place of A and B, write "
                "control.ss(A, B, np.eye(len(A)), 0, dt=True)"
            )
        return function(*args, **keywords)

    return checked

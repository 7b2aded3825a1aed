"""Signal names, in python-control's style."""

import numbers
import re
from collections.abc import Iterable
from typing import Any

from control.exception import ControlArgument, ControlDimension

from . import checks


def default_labels(prefix: str, size: int) -> list[str]:
    return [f"{prefix}[{i}]" for i in range(size)]


def check_labels(name: str, value: Any, prefix: str, size: int) -> list[str]:
    if value is None:
        return default_labels(prefix, size)
    labels = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(label, str) for label in labels):
        raise ControlArgument(f"{name} must be a list of strings; got {checks.describe(value)}")
    if len(labels) != size:
        raise ControlDimension(f"{name} must name {size} signals; got {len(labels)} names")
    if len(set(labels)) < size:
        raise ValueError(f"{name} must be distinct; got {labels}")
    return labels


def counted_or_named(name: str, value: Any, prefix: str) -> list[str]:
    """The names of one or more signals, from those or from their number."""
    if isinstance(value, numbers.Number):
        return default_labels(prefix, checks.count(name, value))
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names:
        raise ControlDimension(f"{name} must name one or more signals; got none")
    return check_labels(name, names, prefix, len(names))


def suffixed(labels: Iterable[str], suffix: str) -> list[str]:
    """Names for related signals. An index stays last: u[0] becomes u_applied[0]."""
    return [re.sub(r"(\[\d+\])?$", rf"{suffix}\1", label, count=1) for label in labels]

"""How results print, and how they render in Jupyter."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .arrays import Array

_PRINTED = 36  # entries, beyond which text shows a matrix's corners
_RENDERED = 10  # rows or columns, beyond which a table shows the first ones
_DIGITS = ".6g"  # significant, so that no small gain reads as zero


class Labels(NamedTuple):
    """The names of a plant's signals. Where there are none, python-control's defaults stand in."""

    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None

    @classmethod
    def of(cls, sys: Any) -> Self:
        if sys is None:
            return cls()
        return cls(sys.state_labels, sys.input_labels, sys.output_labels)


class Table(NamedTuple):
    """A matrix to show. Its rows and columns are "states", "inputs" or "outputs", or unnamed."""

    name: str
    values: Array | None
    rows: str = ""
    columns: str = ""


def text(lines: Sequence[str], tables: Sequence[Table]) -> str:
    """A heading, and the other lines and the matrices indented below it."""
    shown = [f"{name} = {_printed(M, len(name) + 5)}" for name, M, *_ in tables if M is not None]
    return "\n  ".join([*lines, *shown])


def _printed(values: Array, indent: int) -> str:
    def entry(value: Any) -> str:
        return _number(value).rjust(width)

    def layout() -> str:
        return np.array2string(
            values, max_line_width=100, prefix=" " * indent, formatter={"all": entry},
            threshold=_PRINTED, edgeitems=2 if values.ndim < 3 else 1,
        )  # fmt: skip

    width = 0  # a first pass finds the widest entry that is shown
    width = max(len(word.strip("[]")) for word in layout().split())
    return layout()


def _number(value: Any) -> str:
    return format(value if np.imag(value) else np.real(value) + 0.0, _DIGITS)


def page(lines: Sequence[str], tables: Sequence[Table], labels: Labels) -> str:
    """A result's lines and tables as HTML. All text is escaped, and kept from MathJax."""
    heading, *others = map(html.escape, lines)
    parts = [f"<p><b>{heading}</b></p>"]
    if others:
        parts.append('<pre style="white-space: pre-wrap">{}</pre>'.format("\n".join(others)))
    parts += [_rendered(one, one.values, labels) for one in tables if one.values is not None]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _rendered(table: Table, values: Array, labels: Labels) -> str:
    if values.ndim > 2:  # a stack
        return f"<pre>{html.escape(text([], [table]))}</pre>"
    values = np.atleast_2d(values)
    rows = _names(labels, table.rows, len(values))
    columns = _names(labels, table.columns, values.shape[1])
    body = [_row("th", html.escape(table.name), columns)]
    for name, row in zip(rows, values[:_RENDERED], strict=False):
        body.append(_row("td", name, [_number(value) for value in row[:_RENDERED]]))
    if max(values.shape) > _RENDERED:
        body.insert(0, "<caption>the corner of {} by {}</caption>".format(*values.shape))
    style = "display: inline-table; vertical-align: top; margin-right: 2em"
    return f'<table style="{style}">{"".join(body)}</table>'


def _row(tag: str, head: str, cells: Sequence[str]) -> str:
    return f"<tr><th>{head}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"


def _names(labels: Labels, kind: str, count: int) -> list[str]:
    """Escaped. States that a design has added to the plant's get default names."""
    given = list(getattr(labels, kind, None) or [])
    letter = {"states": "x", "inputs": "u", "outputs": "y"}.get(kind)
    names = given + [f"{letter}[{i}]" if letter else "" for i in range(len(given), count)]
    return [html.escape(str(name)) for name in names[: min(count, _RENDERED)]]


class Summarized:
    """A result that is told in a few lines and matrices."""

    _labels = Labels()

    def _summary(self) -> list[str]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        return []

    def __repr__(self) -> str:
        return text(self._summary(), self._tables())

    def _repr_html_(self) -> str:
        return page(self._summary(), self._tables(), self._labels)


class OneLine(Summarized):
    """A result that prints as its heading alone, and leaves the matrices to Jupyter."""

    def __repr__(self) -> str:
        return f"<{self._summary()[0]}>"


class Reviewed(OneLine):
    """A result with a one-line repr, and details for `print` and Jupyter that take work to find."""

    def _details(self) -> list[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return text([*self._summary(), *self._details()], [])

    def _repr_html_(self) -> str:
        return page([*self._summary(), *self._details()], self._tables(), self._labels)

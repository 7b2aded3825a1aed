"""Sums and products of matrices with about seven more digits than double precision.

A value is a pair (high, low) that stands for high + low. Only ordinary BLAS products are used,
so this is quick for large matrices and the same on every platform.
"""

import numpy as np

from .._util import Array

Pair = tuple[Array, Array]

EPS = 1e-23  # about the relative error of a product


def exact(M: Array) -> Pair:
    return M, np.zeros(M.shape)


def add(a: Pair, b: Pair) -> Pair:
    """The sum, with the rounding error of the high parts recovered exactly."""
    high = a[0] + b[0]
    absorbed = high - a[0]
    return high, ((a[0] - (high - absorbed)) + (b[0] - absorbed)) + (a[1] + b[1])


def multiply(factor: Array, a: Pair) -> Pair:
    """The entrywise product with a matrix of doubles."""
    lead, head = _leading(factor, np.abs(factor), 26), _leading(a[0], np.abs(a[0]), 26)
    return lead * head, (factor - lead) * head + factor * ((a[0] - head) + a[1])


def congruence(V: Array, M: Pair) -> Pair:
    """V' M V, for a symmetric M."""
    high, low = product(M, V)
    return product((high.T, low.T), V)


def product(a: Pair, V: Array) -> Pair:
    """The matrix product a V."""
    # With so few bits in each factor, their product and its sums are free of rounding.
    bits = (52 - V.shape[-2].bit_length()) // 2
    head = _leading(a[0], np.abs(a[0]).max(axis=-1, keepdims=True), bits)
    lead = _leading(V, np.abs(V).max(axis=-2, keepdims=True), bits)
    return head @ lead, head @ (V - lead) + ((a[0] - head) + a[1]) @ V


def _leading(M: Array, size: Array, bits: int) -> Array:
    """M rounded to a grid that is ``bits`` binary places below ``size``."""
    shift = np.ldexp(1.5, np.frexp(size)[1] + (52 - bits))
    return (M + shift) - shift

"""Proofs that no stabilizing solution exists. They run only when one is in doubt."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._util import (
    EPS,
    MARE_NAMES,
    TINY,
    Array,
    ConvergenceError,
    Names,
    NoSolutionError,
    double_precision,
    perturbed_by_rounding,
)
from ..links import Channel
from .critical_rate import critical_rate, inexact_eigenvalues, stabilizable_modes
from .energy import ROUNDING, mirror_energy, triangular_plant
from .modes import COUPLING_CAP, COUPLING_FLOOR, NOISE, Cluster, OuterModes


def too_few_packets(gamma: Any, gamma_c: float) -> Any:
    """For a rate or an array. gamma_c carries the rounding error of its eigenvalues."""
    return (gamma < 1) & (gamma_c > 0) & (gamma <= gamma_c + 8 * EPS)


def require_enough_packets(gamma: float, gamma_c: float, names: Names = MARE_NAMES) -> None:
    if too_few_packets(gamma, gamma_c):
        reversed_rate = (
            f". {names.gamma} is the probability that a packet arrives: if {gamma:.10g} is the "
            f"loss rate, write {1 - gamma:.10g}"
        )
        likely = gamma < 0.5 and 1 - gamma > gamma_c
        raise NoSolutionError(
            f"no stabilizing solution exists: {names.gamma} = {gamma:.10g} is at or below the "
            f"critical arrival rate gamma_c = {gamma_c:.10g}{reversed_rate if likely else ''}",
            gamma_c,
        )


def require_stabilizable(A: Array, B: Array, channel: Channel, names: Names = MARE_NAMES) -> None:
    """Raise NoSolutionError if it can be shown that no gain stabilizes over this channel."""
    with suppress(ConvergenceError), double_precision("prove that no solution exists"):
        modes = stabilizable_modes(A, B, names=names)
        if modes.unstable and channel.variance.any():
            _require_enough_links(modes, channel, names)


def _require_enough_links(modes: OuterModes, channel: Channel, names: Names) -> None:
    if channel.shared:
        gamma_c, doubts = critical_rate(modes)
        if not doubts:
            require_enough_packets(float(channel.gammas[0]), gamma_c, names)
    elif inputs := _overloaded_inputs(modes, channel):
        named = dict(sorted((int(channel.groups[i]), channel.gammas[i]) for i in inputs))
        links, rates = list(named), ", ".join(f"{rate:.10g}" for rate in named.values())
        raise NoSolutionError(
            f"no stabilizing solution exists: the links at positions {links}, with {names.gamma} = "
            f"{rates}, lose too many packets for the unstable modes that only they {names.reach}"
        )


def _overloaded_inputs(modes: OuterModes, channel: Channel) -> list[int]:
    """Inputs with a weight w > 0 such that variance o h(w) >= w, if some can be found.

    w has a block for each link. h is the input energy that the unstable modes demand at that
    weight, counting only modes that the other inputs cannot reach. Such a weight can never settle
    at a solution.
    """
    clear = [c for c in modes.unstable if not c.blurred and c.doubt < COUPLING_CAP]
    if inexact_eigenvalues(modes, clear, 0.0):
        clear = [c for c in clear if c.drift < COUPLING_FLOOR]
    lossy = np.flatnonzero(channel.gammas < 1).tolist()
    while lossy:
        others = [i for i in range(len(channel.gammas)) if i not in lossy]
        parts = [part for cluster in clear if (part := _beyond_reach(cluster, others))]
        if not parts:
            break
        T, B = triangular_plant(parts)
        used = _without_redundant(B, lossy, channel.groups)
        scaled, groups = B[:, used], channel.groups[used]
        variance = channel.variance[np.ix_(used, used)]
        for _ in range(300):
            load = variance * mirror_energy(T, scaled)
            ratios, axes = np.zeros(len(used)), np.zeros_like(load)
            for link in groups == np.unique(groups)[:, None]:
                ratios[link], axes[np.ix_(link, link)] = np.linalg.eigh(load[np.ix_(link, link)])
            if ratios.min() >= 1 - 8 * EPS:
                # The certificate must survive an error in the couplings.
                moved = variance * mirror_energy(T, perturbed_by_rounding(scaled, 0, ROUNDING))
                change = abs(axes.T @ (moved - load) @ axes).sum(axis=1)
                return lossy if (change <= ratios - 1 + 100 * ROUNDING).all() else []
            if ratios.max() < 1 or not ratios.min() > 0:
                break
            # Half a step of the power method, with w folded into the columns of B.
            scaled = scaled @ (axes * (ratios / ratios.max()) ** -0.25) @ axes.T
            if np.abs(scaled).max() > 1e12 * np.abs(B).max():
                break
        lossy.remove(used[np.abs(axes[:, ratios.argmin()]).argmax()])
    return []


def _without_redundant(B: Array, inputs: list[int], groups: Array) -> list[int]:
    """The inputs, less those that only repeat what others in the same packet do."""
    columns = np.concatenate([B.real, B.imag]) / (np.abs(B).max(axis=0) + TINY)
    kept: list[int] = []
    for i in inputs:
        link = [j for j in kept if groups[j] == groups[i]]
        if not link or np.linalg.matrix_rank(columns[:, [*link, i]], COUPLING_FLOOR) > len(link):
            kept.append(i)
    return kept


def _beyond_reach(cluster: Cluster, inputs: list[int]) -> tuple[Array, Array] | None:
    """The A and B of the cluster's modes that these inputs miss, confirmed entry by entry."""
    k = len(cluster.M)
    krylov, error = (M[:, :, inputs].reshape(k, -1) for M in (cluster.krylov, cluster.error))
    U, values, _ = np.linalg.svd(krylov)
    Y = U[:, np.sum(values > cluster.doubt) :].conj().T
    Y = Y * (abs(Y) > NOISE)
    if not len(Y) or (abs(Y @ krylov) > abs(Y) @ error).any():
        return None
    return Y @ cluster.M @ Y.conj().T, Y @ cluster.krylov[:, 0]

import pickle

import control as ct
import numpy as np
import pytest
from control.exception import ControlDimension, ControlNotImplemented

import control_mare as cm

from .. import oracles
from ..oracles import error, random_plant
from ..reference import LINKS, chain, solve_chain, state_feedback
from ..support import strict, system

pytestmark = strict


@pytest.mark.parametrize("on_loss", ["zero", "hold"])
def test_gamma_one_is_dlqr_and_dlqe(rng, on_loss):
    # Whole numbers, since control.dlqe refuses a G QN G' that rounding leaves asymmetric.
    A, B = oracles.random_plant(rng, 4, 2)[0], rng.integers(-3, 4, (4, 2))
    C, G, N = rng.standard_normal((3, 4)), rng.integers(-3, 4, (4, 2)), 0.1 * np.ones((4, 2))
    plant, Q, R, RN = system(A, B, C), np.eye(4), np.diag([1, 2]), np.eye(3)
    for ours, theirs in [
        (
            cm.lossy_dlqr(plant, Q, R, 1, N=N, on_loss=on_loss),
            ct.dlqr(plant, Q, R, N, method="scipy"),
        ),
        (cm.lossy_dlqe(plant, R, RN, 1), ct.dlqe(plant, R, RN, method="scipy")),
        (cm.lossy_dlqe(A, G, C, R, RN, 1), ct.dlqe(A, G, C, R, RN, method="scipy")),
        (cm.lossy_dlqe(plant, R, RN, gamma=1, G=G), ct.dlqe(A, G, C, R, RN, method="scipy")),
    ]:
        assert max(error(ours[0], theirs[0]), error(ours[1], theirs[1])) < 1e-10
        assert error(np.poly(ours.E), np.poly(theirs[2])) < 1e-10


@pytest.mark.parametrize(("r", "zero", "hold"), [(0.1, 1.557, 1.967), (10, 9.124, 8.253)])
def test_zero_against_hold(r, zero, hold):
    costs = [cm.lossy_dlqr(1.2, 1, 1, r, 0.8, on_loss=rule).S[0, 0] for rule in ("zero", "hold")]
    assert costs == pytest.approx([zero, hold], abs=5e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("on_loss", ["zero", "hold"])
@pytest.mark.parametrize("link", LINKS)
def test_no_small_change_lowers_the_cost(seed, on_loss, link):
    rng = np.random.default_rng(seed)
    A, B = oracles.random_plant(rng, 3, 2, 1.4)
    Q, R = oracles.random_weight(rng, 3), oracles.random_weight(rng, 2)
    if (link, on_loss) == ("independent", "hold"):
        with pytest.raises(ControlNotImplemented, match="IndependentLinks"):
            cm.lossy_dlqr(A, B, Q, R, LINKS[link], on_loss=on_loss)
        return
    K, S, _ = cm.lossy_dlqr(A, B, Q, R, LINKS[link], on_loss=on_loss)
    radius, exact, *_ = state_feedback(A, B, K, LINKS[link], Q, R, Q, on_loss)
    assert radius < 1 and error(S, exact) < 1e-9
    for change in 1e-4 * rng.standard_normal((3, *K.shape)):
        for moved in K + change, K - change:
            assert state_feedback(A, B, moved, LINKS[link], Q, R, Q, on_loss)[1].trace() > S.trace()


@pytest.mark.parametrize("link", LINKS)
def test_the_estimators_covariance_is_exact_and_least(rng, link):
    A, B = oracles.random_plant(rng, 3, 2)
    C, W, V = B.T, oracles.random_weight(rng, 3), oracles.random_weight(rng, 2)
    patterns, *markov = chain(LINKS[link], 2)

    def covariance(L):
        modes = [(A - L @ M @ C, W, W + L @ M @ V @ M @ L.T) for M in patterns]
        return solve_chain(modes, *markov, 3)[3]

    L, P, _ = cm.lossy_dlqe(A, np.eye(3), C, W, V, LINKS[link])
    assert error(P, covariance(L)) < 1e-9
    assert min(covariance(L * factor).trace() for factor in (0.999, 1.001)) > P.trace()


@pytest.mark.parametrize("p_fail", [0.01, 0.4, 0.95])
@pytest.mark.parametrize("on_loss", ["zero", "hold"])
def test_the_scalar_burst_limit(p_fail, on_loss):
    def design(p_recover):
        link = cm.GilbertElliott(p_fail=p_fail, p_recover=p_recover)
        return link, cm.lossy_dlqr(2, 1, 1, 1, link, on_loss=on_loss)

    link, (K, S, _) = design(0.7501)
    radius, exact, *_ = state_feedback(2 * np.eye(1), np.eye(1), K, link, *[np.eye(1)] * 3, on_loss)
    assert radius < 1 and error(S, exact) < 1e-8
    for p_recover in 0.75, 0.7:
        with pytest.raises(cm.NoSolutionError, match="p_recover > 0.75"):
            design(p_recover)


@pytest.mark.parametrize("on_loss", ["zero", "hold"])
def test_bursts_that_only_the_modes_together_outgrow(on_loss):
    problem = np.diag([1.3, -1.25]), [1, 1], np.eye(2), 1
    # With no memory this link would be below gamma_c = 0.62, and it has almost none.
    with pytest.raises(cm.NoSolutionError, match="modes together"):
        cm.lossy_dlqr(*problem, cm.GilbertElliott(p_fail=0.45, p_recover=0.549), on_loss=on_loss)
    bursty = cm.lossy_dlqr(
        *problem, cm.GilbertElliott(p_fail=0.3, p_recover=0.7 + 1e-9), on_loss=on_loss
    )
    assert error(bursty.S, cm.lossy_dlqr(*problem, 0.7, on_loss=on_loss).S) < 1e-6


@pytest.mark.parametrize("link", [0.8, LINKS["bursty"]])
@pytest.mark.parametrize("on_loss", ["zero", "hold"])
def test_an_unseen_integrator(link, on_loss):
    with pytest.raises(cm.NoSolutionError, match="does not see"):
        cm.lossy_dlqr(np.diag([1, 0.5]), [1, 1], np.diag([0, 1]), 1, link, on_loss=on_loss)


def test_the_estimators_errors_use_its_own_names():
    with pytest.raises(cm.NoSolutionError, match="C does not see the mode at 2"):
        cm.lossy_dlqe(np.diag([2, 0.5]), np.eye(2), [0, 1], np.eye(2), 1, 0.9)
    with pytest.raises(cm.NoSolutionError, match="sensor_gamma = 0.5 .* gamma_c = 0.75") as caught:
        cm.lossy_lqg(system(2, 1), 1, 1, 1, 1, 0.9, sensor_gamma=0.5)
    assert caught.value.gamma_c == pytest.approx(0.75)
    with pytest.raises(ControlDimension, match="RN must"):
        cm.lossy_dlqe(system(2, 1), 1, np.eye(2), 0.9)


@pytest.mark.parametrize("feedthrough", [0, 0.3])
def test_python_control_runs_the_lqg_controller(rng, feedthrough):
    base = cm.plants.cart_pendulum(0.02)
    plant = ct.ss(
        base.A,
        base.B,
        base.C,
        np.full((2, 1), feedthrough),
        0.02,
        name="plant",
        inputs="force",
        outputs=base.output_labels,
    )
    controller = pickle.loads(pickle.dumps(cm.lossy_lqg(plant, np.eye(4), 1, 1, np.eye(2), 0.8)))
    link = ct.nlsys(
        None,
        lambda t, x, u, p: u[0] * u[1],
        inputs=["sent", "u_arrived"],
        outputs="applied",
        name="link",
        dt=0.02,
    )
    name = controller.name
    loop = ct.interconnect(
        [plant, controller, link],
        connections=[
            ["link.sent", f"{name}.force"],
            ["plant.force", "link.applied"],
            *([f"{name}.{y}", f"plant.{y}"] for y in plant.output_labels),
        ],
        inplist=[f"{name}.y_arrived", [f"{name}.u_arrived", "link.u_arrived"]],
        outlist=["plant.position", "plant.angle"],
    )
    time, arrivals, start = 0.02 * np.arange(40), rng.random(40) < 0.8, [0, 0, 0.1, 0]
    theirs = ct.input_output_response(
        loop, time, [np.ones(40), arrivals * 1.0], [start, np.zeros(4)]
    )
    ours = cm.lossy_response(
        plant, controller, 0.8, timepts=time, initial_state=start, arrivals=arrivals
    )
    assert error(theirs.outputs, ours.outputs[:, 0]) < 1e-10
    assert np.isfinite(controller.dynamics(0, np.ones(4), [np.nan, np.nan, 0, 1])).all()


def test_sweep_matches_single_solves():
    plant, weights = cm.plants.batch_reactor(), (np.eye(4), np.eye(2))
    sweep, K = cm.mare_sweep(plant, *weights), ct.dlqr(plant, *weights)[0]
    assert len(sweep.gammas) == 100 and sweep.gammas[-1] == 1 and (np.diff(sweep.cost) < 0).all()
    for i in range(0, 100, 9):
        X, _, G = cm.mare(plant, *weights, sweep.gammas[i])
        assert max(error(sweep.X[i], X), error(sweep.G[i], G)) < 1e-10
        radius, S, *_ = state_feedback(plant.A, plant.B, K, sweep.gammas[i], *weights, X, "zero")
        assert sweep.dlqr_cost[i] == pytest.approx(S.trace() if radius < 1 else np.inf, rel=1e-9)
    assert np.isinf(sweep.dlqr_cost[0]) and sweep.gamma_c == cm.mare_gamma_c(plant)


def test_a_large_sweep_solves_one_dare(monkeypatch):
    slycot = pytest.importorskip("slycot")
    calls, real = [], slycot.sb02od
    monkeypatch.setattr(slycot, "sb02od", lambda *a, **k: calls.append(1) or real(*a, **k))
    A, B = random_plant(np.random.default_rng(0), 12, 2, 1.08)
    cm.mare_sweep(ct.ss(A, B, np.eye(12), 0, dt=True), np.eye(12), np.eye(2))
    assert len(calls) == 1


def test_sweep_with_given_rates_and_its_plot():
    gammas = [0.9, 0.5, 1, 0.9, 0.750001, 0.75, 0.99]
    sweep = pickle.loads(pickle.dumps(cm.mare_sweep(system(2, 1), 1, 1, gammas)))
    expected = [oracles.scalar_mare(2, 1, 1, 1, g) if g > 0.75 else np.inf for g in gammas]
    assert sweep.cost == pytest.approx(expected, rel=1e-9) and np.isnan(sweep.G[1]).all()
    plot = sweep.plot(label="$", title="$x^")
    plot.figure.canvas.draw()
    assert plot.lines[0, 0][2].get_xdata()[0] == pytest.approx(0.75)
    with pytest.raises(ValueError, match="gammas must lie"):
        cm.mare_sweep(system(2, 1), 1, 1, [0.5, 1.1])


def test_a_faint_coupling_is_no_proof_that_bursts_are_too_long():
    A, link = np.diag([1.3, -1.25]), cm.GilbertElliott(p_fail=0.3, p_recover=0.65)
    U = oracles.rotation(np.random.default_rng(0), 2)
    plain = cm.lossy_dlqr(A, [1, 1], np.diag([1e-10, 1]), 1, link).S
    S = cm.lossy_dlqr(U @ A @ U.T, U @ [1e-5, 1], np.eye(2), 1, link).S
    assert S.trace() == pytest.approx(1e10 * plain[0, 0], rel=1e-6)


def test_bursts_that_one_of_two_subsystems_outgrows():
    A, B = np.diag([1.3, -1.25, 1.1, 0.9995]), [[1, 0], [1, 0], [0, 1], [1, 1]]
    with pytest.raises(cm.NoSolutionError, match="modes together"):
        cm.lossy_dlqr(A, B, np.eye(4), np.eye(2), cm.GilbertElliott(p_fail=0.45, p_recover=0.549))

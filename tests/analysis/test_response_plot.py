import control as ct
import numpy as np
import pytest
from control.exception import ControlArgument

import control_mare as cm

PLANT = ct.ss(0.9, 1, 2, 0, dt=True, inputs="force", outputs="speed", states="spin")


def test_signals_are_chosen_by_name():
    run = cm.lossy_response(PLANT, [[0.5]], 0.7, timepts=9, initial_state=1, rng=0)
    plot = run.plot(signals=["force", "spin"])
    assert [axis.get_ylabel() for axis in plot.axes[1:, 0]] == ["force", "spin"]
    np.testing.assert_array_equal(plot.lines[2, 0][0].get_ydata(), run.x[0, 0])
    with pytest.raises(ControlArgument, match="'speed'.*got 'sped'"):
        run.plot(signals="sped")


def test_sensor_losses_are_marked():
    sensor = cm.PacketTrace.from_arrivals([1, 0, 1])
    run = cm.lossy_response(PLANT, ct.tf(0.1, 1, True), 1, sensor_gamma=sensor, timepts=5)
    assert run.plot().lines[1, 0][-1].get_xdata().tolist() == [1, 4]


def test_a_long_run_keeps_its_peaks_and_its_exact_mean():
    run = cm.lossy_response(PLANT, [[0.5]], 0.7, timepts=12_000, QN=1, rng=0)
    plot = run.plot()
    drawn = plot.lines[1, 0][0].get_ydata()
    assert len(drawn) < 5000
    assert (drawn.min(), drawn.max()) == (run.y.min(), run.y.max())
    variance = 1 / (1 - 0.7 * 0.4**2 - 0.3 * 0.9**2)
    assert plot.lines[0, 0][0].get_xydata()[-1] == pytest.approx([12_000, variance])


@pytest.mark.filterwarnings("error")
def test_a_diverging_loop_gets_a_logarithmic_axis():
    with pytest.warns(cm.MareWarning, match="overflowed"):
        run = cm.lossy_response(PLANT, [[5]], 0.9, timepts=1000, initial_state=1, rng=0)
    plot = run.plot()
    plot.figure.canvas.draw()
    assert plot.axes[1, 0].get_yscale() == "symlog"
    assert plot.axes[1, 0].get_xlim()[1] < 300


def test_a_loop_too_large_for_its_moments_still_draws():
    run = cm.lossy_response(
        PLANT, [[0.1]], cm.MarkovLink([[1]], [5000]), timepts=5, initial_state=1
    )
    exact, trial = run.plot().lines[0, 0][:2]
    assert len(exact.get_ydata()) == 0
    assert trial.get_ydata() == pytest.approx(0.81 ** np.arange(6))


def test_the_times_are_judged_step_by_step():
    plant, time = ct.ss(0.5, 1, 1, 0, dt=0.03333334), np.arange(1000) / 30
    assert len(cm.lossy_response(plant, 0.1, 1.0, timepts=time).time) == 1000
    time[1] *= 1 + 1e-5
    with pytest.raises(ValueError, match="timepts must rise in steps of dt"):
        cm.lossy_response(plant, 0.1, 1.0, timepts=time[:3])

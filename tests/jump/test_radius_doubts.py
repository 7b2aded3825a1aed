"""What becomes of a radius as its estimated error grows."""

import warnings

import numpy as np
import pytest

import control_mare as cm
from control_mare.jump import Stability, radius


def test_a_radius_is_silent_then_doubted_then_refused():
    assert Stability(0.5, 0.5, 0.5, 1e-12).doubts == []
    assert "estimated error of 1.0e-03" in Stability(0.5, 0.49, 0.51, 1e-3).doubts[0]
    with pytest.raises(cm.ConvergenceError, match=r"between 0 and 0\.92"):
        _ = Stability(0.0, 0.0, 0.92, 0.92).doubts


def test_a_radius_beside_one_takes_few_certificates(monkeypatch):
    A = np.eye(5) + 0.1 * np.eye(5, k=1) + 0.03 * np.eye(5)
    B, proofs, prove = np.eye(5, 1, -4), [], radius._Block.certificate
    monkeypatch.setattr(radius._Block, "certificate", lambda *a: proofs.append(1) or prove(*a))
    for gap in 1e-6, 1e-8, 1e-9:
        proofs.clear()
        gamma_c = 1 - 1.03**-10
        with warnings.catch_warnings(action="ignore", category=cm.MareWarning):
            assert 1 - 100 * gap < cm.mare(A, B, np.eye(5), 1, gamma_c + gap).radius < 1
        assert len(proofs) < 60

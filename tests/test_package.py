import ast
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_mare as cm

from .support import cases, strict

pytestmark = strict

ROOT = Path(cm.__file__).parent
LAYERS = {"__init__": 5, "critical": 4, "design": 3, "learn": 3, "solve": 2, "linalg": 1}


def imports(path):
    """The top-level parts of the package, and the other packages, that a module imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package):
            yield package[0] if node.level else node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


def test_imports_run_down_the_layers():
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for other in set(imports(path)) - {own}:
            assert other != "slycot" or own == "linalg", path
            assert other not in LAYERS or LAYERS[other] < LAYERS.get(own, 0), (path, other)


def test_importing_patches_nothing():
    program = """
import control, matplotlib, numpy, warnings
def state():
    return (dict(vars(control)), dict(vars(control.StateSpace)), dict(control.config.defaults),
            numpy.geterr(), numpy.random.get_state()[2], numpy.get_printoptions())
before = state()
import control_mare as cm
cm.mare_qlearn(cm.collect_data(cm.plants.double_integrator(), 50), numpy.eye(2), 1, 0.8)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text().split()
    names = [*cm.__all__, *(f"plants.{name}" for name in cm.plants.__all__)]
    assert set(names) <= set(reference)


@cases("plants", lambda case: case["name"] in ("batch_reactor", "ctms_cartpole"))
def test_plants_match_their_sources(case):
    build = cm.plants.batch_reactor if case["name"] == "batch_reactor" else cm.plants.cart_pendulum
    plant, source = build(0.05), ct.ss(case["A"], case["B"], case["C"], 0).sample(0.05)
    for name in "ABC":
        np.testing.assert_allclose(getattr(plant, name), getattr(source, name), atol=1e-12)


@pytest.mark.parametrize("build", [cm.plants.cart_pendulum, cm.plants.batch_reactor])
def test_plants_keep_their_names_and_check_dt(build):
    assert build(0.02).dt == 0.02
    assert not any("[" in name for name in build().state_labels + build().input_labels)
    with pytest.raises(ValueError, match="dt must be positive"):
        build(0)

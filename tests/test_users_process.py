"""The toolkit inside a user's program, with that program's settings, names and files."""

import inspect
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr

import dmft
import sim
import verification
from dmft._core.edge import public
from dmft._files.kinds import flatten
from dmft._numerics.compilation import compile_function, compile_helper, jitable

SAVED = Path(__file__).parent / "dmft" / "files" / "saved"


def python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(Path(dmft.__file__).parents[1])} | environment
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


def pickled(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("package", [dmft, sim, verification], ids=lambda package: package.__name__)
def test_every_public_function_is_marked(package):
    functions = [each for name in package.__all__ if inspect.isfunction(each := getattr(package, name))]
    assert functions
    assert [each.__name__ for each in functions if each.__code__ is not public(print).__code__] == []


@pytest.mark.parametrize(
    "compute",
    [
        lambda: dmft.diagram(gamma=0.5).shares(),
        lambda: sim.couplings(10, 0, 1e-310, 0.5, seed=1),
    ],
)
def test_numpy_may_be_set_to_raise(compute):
    with np.errstate(all="raise"):
        strict = compute()
        assert set(np.geterr().values()) == {"raise"}
    np.testing.assert_equal(strict, compute())


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="diagonal") as caught:
        sim.couplings(3, 0.3, 0.5, 0, seed=1, graph=np.ones((3, 3)))
    assert [each.filename for each in caught] == [__file__]


def test_kernels_run_although_numba_is_disabled_for_the_users_code():
    script = """
import numba, sim
print(sim.settle(sim.couplings(20, 0.3, 0.6, 0.5, seed=1), seed=1).m)
assert not numba.extending.is_jitted(numba.njit(lambda: 1))
"""
    expected = sim.settle(sim.couplings(20, 0.3, 0.6, 0.5, seed=1), seed=1).m
    run = python("-c", script, NUMBA_DISABLE_JIT="1")
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == expected


def test_a_function_is_compiled_afresh_although_numba_is_disabled(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    double = compile_helper(lambda x: 2 * x)
    half = jitable(lambda x: x / 2)
    compiled = compile_function(lambda x: double(x) + half(x))
    assert (compiled(2.0), len(compiled.signatures), numba.config.DISABLE_JIT) == (5, 1, True)


@pytest.mark.parametrize(("name", "is_hiding"), [("sim.py", True), ("mine.py", False)])
def test_a_script_that_hides_sim_is_told(tmp_path, name, is_hiding):
    (script := tmp_path / name).write_text("import dmft")
    run = python(script)
    assert (run.returncode, f"{script} hides dmft's package sim" in run.stderr) == (0, is_hiding)
    assert bool(run.stderr) == is_hiding


@pytest.mark.parametrize("name", ["scan", "run", "ensemble", "state", "diagram", "certificate", "stretch"])
def test_results_pickle(name):
    result = dmft.load(SAVED / f"{name}.json")
    for table, back in zip(flatten(result)[1], flatten(pickled(result))[1], strict=True):
        xr.testing.assert_identical(back, table)


def test_a_diagram_pickles_once_its_theory_has_been_used():
    diagram = dmft.diagram(gamma=0, model="neural", points=10)
    assert pickled(diagram).shares() == diagram.shares()


def test_points_verdicts_and_functions_pickle():
    point = dmft.solve(-0.15, 0.6, 0.5, digits=30)
    assert str(pickled(point).quantities) == str(point.quantities)
    assert pickled(point).density(0.5) == point.density(0.5)
    verdict = verification.check("q", "m")
    assert pickled(verdict) == verdict
    assert pickled(dmft.solve) is dmft.solve


def test_a_derivation_pickles_with_its_options():
    derivations = [dmft.derive("lotka_volterra", jacobian=jacobian) for jacobian in (False, True)]
    assert pickled(derivations) == derivations


def test_a_parameter_may_be_called_lambda():
    model = dmft.Model(lower=0, rate="x*(lambda - x + input)", output="x", parameters={"lambda": 1})
    scan = dmft.scan(-1, 0, 0, model=model, parameters={"lambda": [1, 3]})
    assert scan.m.sel({"lambda": 3}) == pytest.approx(1.5)
    assert r"\lambda - x" in dmft.derive(model).latex()

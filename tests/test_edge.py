"""A user's handling of floats does not reach the solvers, and a warning names the user's line."""

import inspect

import numpy as np
import pytest

import dmft
import sim
import verification
from dmft._core.edge import public


@pytest.mark.parametrize("package", [dmft, sim, verification], ids=lambda package: package.__name__)
def test_every_public_function_is_marked(package):
    functions = [each for name in package.__all__ if inspect.isfunction(each := getattr(package, name))]
    assert functions
    assert [each.__name__ for each in functions if each.__code__ is not public(print).__code__] == []


@pytest.mark.parametrize(
    "compute",
    [
        lambda: dmft.solve(0.3, 0.1, 0.5, model="lotka_volterra").density(np.array([1.0, 500.0])),
        lambda: dmft.scan([0.1, 0.3], [1e-3, 0.5], 0.5).m.values,
        lambda: dmft.solve(0.3, 1e-200, 0.5, model="neural").m,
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

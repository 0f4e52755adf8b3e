import importlib.util
import math
import sys

import numpy as np
from scipy.special import expit

from dmft._model.model import resolve
from dmft._numerics.compilation import compile_callback
from sim._kernels.jit import kernel
from sim._populations.charts import to_positions
from sim._populations.compiled import compile_model


def positions(model, y):
    return to_positions(compile_model(resolve(model), {}).equations(np.array([0, y.size])), y)


def test_the_exponential_is_right_to_rounding_and_keeps_nan():
    y = np.random.default_rng(1).uniform(-700, 700, 100_000) * np.resize([1, 1e-2, 1e-6], 100_000)
    np.testing.assert_allclose(positions("lotka_volterra", y), np.exp(y), rtol=5e-16)
    np.testing.assert_allclose(positions("opinion", y), expit(y), rtol=1e-15)
    edges = np.array([-math.inf, -800, 0, 800, math.inf, math.nan])
    np.testing.assert_array_equal(positions("lotka_volterra", edges), [0, 0, 1, math.inf, math.inf, math.nan])
    np.testing.assert_array_equal(positions("opinion", edges), [0, 0, 0.5, 1, 1, math.nan])


SOURCE = "def twice(value, parameters):\n    return 2 * value\n"


def formula(function):
    return compile_callback(function, "float64(float64, CPointer(float64))")


def test_with_nowhere_to_cache_kernels_still_run():
    namespace = {}
    exec(SOURCE, namespace)
    assert kernel(namespace["twice"])(2.0, 0) == 4
    assert formula(namespace["twice"]).ctypes(2.0, None) == 4


def test_a_damaged_cache_is_survived_and_mended(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "doubling.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "doubling", module)
    kernel(module.twice)(2.0, 0)
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(b"damaged")
    assert formula(module.twice).ctypes(2.0, None) == 4
    assert kernel(module.twice)(2.0, 0) == 4
    mended = kernel(module.twice)
    assert mended(2.0, 0) == 4
    assert mended.stats.cache_hits

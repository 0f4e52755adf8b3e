import numpy as np
import pytest
from scipy import stats

import sim
from dmft import InputError

N = 700  # several tiles, and a part of one


def standardised(z, mu, sigma):
    upper = np.triu_indices(len(z), 1)
    scaled = (z - mu / len(z)) * np.sqrt(len(z)) / sigma
    return scaled[upper], scaled.T[upper]


@pytest.mark.parametrize("distribution", ["gaussian", "uniform", "binary"])
@pytest.mark.parametrize("gamma", [-1, -0.6, 0, 0.3, 1])
def test_every_distribution_has_the_papers_moments(distribution, gamma):
    z = sim.couplings(N, 40, 0.8, gamma, seed=1, distribution=distribution)
    above, below = standardised(z, 40, 0.8)
    error = 4 / np.sqrt(above.size)
    assert not z.diagonal().any()
    for triangle in (above, below):
        assert triangle.mean() == pytest.approx(0, abs=error)
        assert triangle.var() == pytest.approx(1, abs=error * 2**0.5)
    assert (above * below).mean() == pytest.approx(gamma, abs=error * 2**0.5)
    if abs(gamma) == 1:
        np.testing.assert_allclose(above, gamma * below, atol=1e-12)


def test_both_triangles_have_the_shape_asked_for():
    def triangles(distribution):
        return standardised(sim.couplings(300, 0, 1, 0.5, seed=2, distribution=distribution), 0, 1)

    assert all(stats.kstest(each, "norm").pvalue > 0.001 for each in triangles("gaussian"))
    uniform = stats.uniform(-(3**0.5), 12**0.5).cdf
    assert all(stats.kstest(each, uniform).pvalue > 0.001 for each in triangles("uniform"))
    np.testing.assert_allclose(np.abs(triangles("binary")), 1)


def test_the_seed_decides_the_matrix():
    first, again, other = (sim.couplings(9, 0.3, "4/5", 0.5, seed=seed) for seed in (2**130, 2**130, 1))
    assert (first == again).all()
    assert (first != other).sum() == 9 * 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 1}, "n must be"),
        ({"n": 5_000_000}, "GB of memory"),
        ({"sigma": -1}, "sigma"),
        ({"gamma": 1.01}, "gamma"),
        ({"mu": [0, 1]}, "grid"),
        ({"distribution": "gausian"}, "Did you mean 'gaussian'"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        sim.couplings(**{"n": 5, "mu": 0, "sigma": 1, "gamma": 0} | change)

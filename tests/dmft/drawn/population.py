"""dmft's verdict on stability against the eigenvalues of simulated populations, away from any boundary."""

import numpy as np

import dmft
import sim
from tests.dmft.drawn.compare import ask, brief, keywords, oracle_for, solved
from tests.dmft.drawn.general import slope

SIZES = (200, 200, 800, 800)
"""A verdict stands as soon as one of these populations bears it out."""
GROWTH = 1e-7
SYMMETRIC = 0.2
"""With more reciprocity than this, a finite population finds rest far into an unstable phase."""


def growth_rate(case, z, state):
    """Return the largest real part in the spectrum of the real dynamics, from the formulas alone."""
    keys, x, z = case.keys, state.x, z if isinstance(z, np.ndarray) else z.toarray()
    text = keys.get("rate") or f"({keys['mobility']})*({keys['field']} + input)"
    at = {"x": x, "m": x.mean(), "input": z @ case(keys["output"], x=x) + state.bias} | state.varied
    own, mean, field = (
        slope(lambda value, name=name: case(text, **at | {name: value}), at[name]) + 0 * x
        for name in ("x", "m", "input")
    )
    pulls = z * slope(lambda x: case(keys["output"], x=x), x)
    jacobian = np.diag(own) + mean[:, None] / x.size + field[:, None] * pulls
    inside = (case.bounds[0] < x) & (x < case.bounds[1])
    return np.linalg.eigvals(jacobian[inside][:, inside]).real.max(initial=-np.inf)


def populations(drawn, mean, width):
    """Yield couplings, a start around `mean`, and a seed."""
    case, (lower, upper) = drawn.case, drawn.case.bounds
    source = drawn.random("populations")
    for n in SIZES:
        seed = source.randrange(2**32)
        network = {"mean_degree": n // 4} if "network" in case.keys else {}
        point = (case.values[name] for name in ("mu", "sigma", "gamma"))
        start = np.random.default_rng(seed).normal(mean, width + 1e-4, n).clip(lower + 1e-4, upper - 1e-4)
        yield sim.couplings(n, *point, seed, **network, **keywords(case)), start, seed


def rest_of(case, z, start, seed):
    """Return the state in which a population stays, if it finds one."""
    try:
        state = sim.settle(z, start, seed, **keywords(case))
    except dmft.ConvergenceError:
        return None
    with np.errstate(all="ignore"):
        return state if growth_rate(case, z, state) < GROWTH else None


def is_clear(case, point):
    """Tell whether the verdict holds for a population whose μ and σ are well off."""
    mu, sigma = case.values["mu"], case.values["sigma"]
    room = 0.15 + 0.15 * sigma + 0.1 * abs(mu)
    sigmas = sorted({round(sigma * share, 6) for share in (0.8 if point.stable else 0.65, 1, 1.2)})
    around = ask(dmft.scan, case.at(mu=[round(mu + side * room, 6) for side in (-1, 0, 1)], sigma=sigmas))
    if not point.stable:
        return bool((around.phase == point.phase).all())
    is_alike = (around.multiplicity == point.multiplicity) & ~around.fluctuating
    return bool((is_alike & (abs(around.m - point.m) < 0.5 * (1 + abs(point.m)))).all())


def faults_of_stability(drawn):
    """Populations stay in the state that `solve` calls stable, and else in none."""
    case, point = drawn.case, solved(drawn.case)
    if not is_clear(case, point):
        return
    middle = np.clip(0.5, case.bounds[0] + 0.25, case.bounds[1] - 0.25)
    if point.stable:
        found, reach = [], 0.1 + 0.2 * (abs(point.m) + point.variance**0.5)
        for each in populations(drawn, point.m, point.variance**0.5):
            if (state := rest_of(case, *each)) and abs(state.q**0.5 - point.q**0.5) < reach:
                return
            found.append(state)
        # A start that is only like the state may lie in the basin of another.
        if point.multiplicity == 1 or not any(found):
            yield "populations leave a stable state", f"{brief(point)}; they found {found}"
    elif point.phase == "unbounded":
        runs = (
            sim.integrate(z, start, 500, 1e-3, seed, **keywords(case))
            for z, start, seed in populations(drawn, middle, 0.1)
        )
        if not any(run.outcome == "unbounded" or abs(run.m[-1]) > 1e3 for run in runs):
            yield "populations stay bounded", "in the phase unbounded"
    elif case.values["gamma"] <= SYMMETRIC or (
        case.swings and any(each.stable for each in oracle_for(case).solutions())
    ):
        for each in populations(drawn, middle, 0.1):
            if (state := rest_of(case, *each)) is None:
                return
        yield "populations rest in an unstable phase", repr(state)

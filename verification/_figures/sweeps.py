"""Figures 3, 4 and 6: the order parameters along one parameter, across the transitions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dmft
from dmft._plots.style import COLOURS, caption, label
from verification._figures.drawing import SIMULATED, Drawing, FigureSetup, add_legend, plot_mean, plot_points

_SIZE = 400
# The effective process needs a lopsided start, or its mean would stay at 1/2. The populations share it.
_START = (0.5, 1)
# Far below the scatter between populations that never settle.
_TOL = 1e-4
_LINES = {"consensus": "dashdot", "instability": "dashed", "max variance": "dotted"}
_IN_TIME = {"phi": "phi", "m": "M", "variance": "variance"}


@dataclass(frozen=True)
class ParameterSweep:
    """A line through parameter space: `points` simulated values of `axis` from `low` to `high`."""

    fixed: dict[str, float]
    axis: str
    low: float
    high: float
    points: int
    trials: int
    lines: tuple[str, ...]

    def at(self, value: Any) -> dict[str, Any]:
        """Return all three parameters, with `value` for the one that varies."""
        return self.fixed | {self.axis: value}


def transition_to_chaos(setup: FigureSetup) -> Drawing:
    """Draw φ, m and the variance against μ, across the instability."""
    sweep = ParameterSweep({"sigma": 0.8, "gamma": 0.5}, "mu", -1, 1, 21, 10, ("instability",))
    return _drawing(setup, {"": sweep})


def transition_to_consensus(setup: FigureSetup) -> Drawing:
    """Draw φ, m and the variance against μ, across the onset of consensus."""
    sweep = ParameterSweep({"sigma": 0.5, "gamma": 0.5}, "mu", -0.5, 1, 31, 10, ("consensus", "max variance"))
    return _drawing(setup, {"": sweep})


def heterogeneity(setup: FigureSetup) -> Drawing:
    """Draw φ, m and the variance against σ, for a contrarian and an agreeable population."""
    sweeps = {
        f"{panel}_": ParameterSweep(
            {"mu": mu, "gamma": 0.5}, "sigma", 0, 2, 21, 16, ("consensus", "instability")
        )
        for panel, mu in (("a", -0.1), ("b", 0.3))
    }
    return _drawing(setup, sweeps)


def _drawing(setup: FigureSetup, sweeps: dict[str, ParameterSweep]) -> Drawing:
    figure = Figure(figsize=(9, 0.35 + 2.8 * len(sweeps)))
    data: dict[str, Any] = {}
    rows = figure.subplots(len(sweeps), len(_IN_TIME), squeeze=False)
    for row, (prefix, sweep) in zip(rows, sweeps.items(), strict=True):
        results = _compute(setup, sweep)
        data |= {prefix + name: result for name, result in results.items()}
        for ax, name in zip(row, _IN_TIME, strict=True):
            _plot(ax, name, sweep, results)
        settled = results["settled"].attrs
        sample = f"$N$ = {settled['n']}, {settled['trials']} trials"
        row[1].set_title(f"{caption('opinion', sweep.fixed)}   ({sample})")
    add_legend(figure, lambda text: (text in _LINES, text.startswith(("settled", "$t$"))), columns=9)
    return Drawing(figure, data)


def _compute(setup: FigureSetup, sweep: ParameterSweep) -> dict[str, Any]:
    """Return the theory, its special points, and the simulations of the stable and the unstable part."""
    effort = setup.effort
    lines = {name: dmft.locate(name, **sweep.at((sweep.low, sweep.high))) for name in sweep.lines}
    places = np.array([getattr(point, sweep.axis) for found in lines.values() for point in found])
    # At the onset of consensus the curves rise as a logarithm, which an even grid would cut short.
    close = np.outer([-1, 1], np.logspace(-12, -2, 21)).ravel()
    grid = np.union1d(np.linspace(sweep.low, sweep.high, 401), np.add.outer(places, close))
    results: dict[str, Any] = {"theory": dmft.scan(**sweep.at(grid))}
    results |= {name.replace(" ", "_"): found for name, found in lines.items() if found}

    values = np.linspace(sweep.low, sweep.high, sweep.points).round(10)[:: effort.stride]
    stable = dmft.scan(**sweep.at(values))["stable"].values
    results["settled"] = setup.ensemble(_SIZE, sweep.trials, **sweep.at(values[stable]), x0=_START)
    if not stable.all():
        moving = sweep.at(values[~stable]) | {"x0": _START, "method": "integrate", "tol": _TOL}
        results["late"] = setup.ensemble(_SIZE, sweep.trials, **moving, t_max=effort.late)
        results["early"] = setup.ensemble(_SIZE, sweep.trials, **moving, t_max=effort.early)
        results["process"] = _process(setup, sweep, values[~stable])
    return results


def _process(setup: FigureSetup, sweep: ParameterSweep, values: np.ndarray) -> xr.Dataset:
    """Return the order parameters of an infinite population at the early time."""
    time, samples = setup.effort.early, setup.effort.samples
    settings: dict[str, Any] = {
        "t_max": time,
        "dt": time,
        "x0": _START,
        "samples": samples,
        "tol": 1e-2,
        "response": False,
    }
    names = [name + suffix for name in _IN_TIME.values() for suffix in ("", "_error")]
    runs = [dmft.evolve(**sweep.at(value), seed=setup.seed, **settings) for value in values.tolist()]
    result = xr.concat([run[names].isel(t=-1) for run in runs], sweep.axis, combine_attrs="drop_conflicts")
    return result.assign_coords({sweep.axis: values})


def _plot(ax: Axes, name: str, sweep: ParameterSweep, results: dict[str, Any]) -> None:
    axis, theory, settled = sweep.axis, results["theory"], results["settled"]
    ax.plot(theory[axis], theory[name], color="black", label="fixed point")
    plot_mean(ax, settled[axis], settled[name], label="settled", **SIMULATED)
    if "late" in results:
        late, early, process = (results[key] for key in ("late", "early", "process"))
        text = f"$t$ = {late.attrs['t_max']:g}"
        plot_mean(ax, late[axis], late[name], label=text, **SIMULATED | {"marker": "+"})
        if name == "phi":
            ax.plot(theory[axis], theory["phi_marginal"], color=COLOURS[2], label="estimate")
            ax.axhline(0.5, color="0.8", linewidth=0.6, zorder=0)  # below it, the population is polarised
        if name == "variance":
            time = f"$t$ = {early.attrs['t_max']:g}"
            look = {"color": COLOURS[0], "marker": "o", "markerfacecolor": "none"}
            plot_mean(ax, early[axis], early[name], label=time, **look)
            x, mean, error = process[axis], process[name], process[f"{name}_error"]
            ax.plot(x, mean, color=COLOURS[0], label=f"process at {time}")
            plot_points(ax, x, mean, error, color=COLOURS[0])
    for line, dashes in _LINES.items():
        for point in results.get(line.replace(" ", "_"), ()):
            ax.axvline(getattr(point, axis), color="0.4", linewidth=0.8, linestyle=dashes, label=line)
    ax.set(xlabel=label(axis), ylabel=f"{label(name)} (mirrored)" if name == "m" else label(name))
    ax.margins(x=0.03)

"""Figures 1 and 2: single populations in time, and the distribution in which they settle."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import dmft
import sim
from dmft._model.provenance import provenance
from dmft._plots.style import COLOURS, caption
from verification._figures.drawing import SIMULATED, Drawing, FigureSetup, plot_mean

_BEHAVIOURS: dict[str, dict[str, Any]] = {
    "a": {"mu": -0.15, "sigma": 0.6, "gamma": 0.5},
    "b": {"mu": 0.6, "sigma": 0.5, "gamma": 0.5},
    "c": {"mu": -0.5, "sigma": 0.6, "gamma": 0.5},
    "d": {"mu": 0.3, "sigma": 2, "gamma": 0.5},
}
_SHOWN, _DURATION, _BINS = 50, 400, 20


def behaviours(setup: FigureSetup) -> Drawing:
    """Draw the opinions of some individuals in four phases. The paper gives no size or time for these."""
    figure, data, n = Figure(figsize=(7.5, 5.2)), {}, 1000 // setup.effort.shrink
    times = np.linspace(0, _DURATION, 401)
    for ax, (panel, point) in zip(figure.subplots(2, 2, sharey=True).flat, _BEHAVIOURS.items(), strict=True):
        fixed = dmft.solve(**point)
        run = sim.integrate(sim.couplings(n, **point, seed=setup.seed), seed=setup.seed, times=times)
        data[panel] = run = run.isel(individual=slice(_SHOWN)).assign_attrs(point)
        ax.plot(times, run["x"], color=COLOURS[0], linewidth=0.5, alpha=0.6)
        ax.plot(times, run["m"], color=COLOURS[1], linewidth=1.8, label=f"mean of all {n}")
        ax.set_title(caption(f"({panel}) {fixed.phase.replace('_', ' ')}", point))
        ax.set(xlim=(0, times[-1]), ylim=(-0.02, 1.02), xlabel="$t$")
        ax.set_ylabel("$x_i$" if panel in "ac" else "")
    figure.axes[2].legend(loc="upper right")
    return Drawing(figure, data)


def distribution(setup: FigureSetup) -> Drawing:
    """Draw the density of the moderates' opinions."""
    point: dict[str, Any] = {"mu": 0.6, "sigma": 0.6, "gamma": 0.5}
    fixed, n, trials = dmft.solve(**point), 200, 10
    edges, counts = np.linspace(0, 1, _BINS + 1), []
    seeds = np.random.default_rng(setup.seed).integers(2**53, size=trials).tolist()
    for seed in seeds:
        x = sim.settle(sim.couplings(n, **point, seed=seed), x0=(0.5, 1), seed=seed).x
        counts.append(np.histogram(x[(x > 0) & (x < 1)], edges)[0])
    density = np.array(counts) * _BINS / np.sum(counts, axis=1).mean()
    simulation = xr.Dataset(
        {"density": (("trial", "x"), density), "seed": ("trial", seeds)},
        {"trial": np.arange(trials), "x": (edges[1:] + edges[:-1]) / 2},
        provenance(fixed.model, **point, n=n, trials=trials, seed=setup.seed),
    )
    x = np.linspace(0, 1, 201)
    theory = xr.Dataset(
        {"density": ("x", fixed.density(x) / fixed.phi)}, {"x": x}, provenance(fixed.model, **point)
    )

    figure = Figure(figsize=(4.6, 3.4))
    ax = figure.add_subplot()
    ax.plot(x, theory["density"], color="black", label="theory")
    plot_mean(ax, simulation["x"], simulation["density"], label=f"$N$ = {n}, {trials} trials", **SIMULATED)
    ax.set(
        xlim=(0, 1), xlabel="$x$", ylabel=r"$P(x \mid \mathrm{moderate})$", title=caption("opinion", point)
    )
    ax.legend(loc="upper left")
    return Drawing(figure, {"theory": theory, "simulation": simulation})

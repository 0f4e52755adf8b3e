"""What a figure is made with, and what it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sim
from dmft._plots.style import COLOURS

SIMULATED: dict[str, Any] = {"color": COLOURS[1], "marker": "x"}


@dataclass(frozen=True)
class FigureEffort:
    """How much is simulated.

    Attributes
    ----------
    shrink
        The paper's sizes and numbers of trials are divided by this.
    stride
        Every `stride`-th point of a sweep is simulated.
    late
        When a population that never settles is measured.
    early, samples
        The time at which the effective process is compared with populations, and its number of paths.
    """

    shrink: int
    stride: int
    late: int
    early: int
    samples: int


FULL = FigureEffort(shrink=1, stride=1, late=2000, early=200, samples=16384)
QUICK = FigureEffort(shrink=2, stride=2, late=1000, early=50, samples=4096)


@dataclass(frozen=True)
class FigureSetup:
    """The settings that all figures share. `where` names the threads or the cluster for `sim.ensemble`."""

    effort: FigureEffort
    seed: int
    where: Mapping[str, Any]

    def ensemble(self, n: int, trials: int, **settings: Any) -> xr.Dataset:
        """Simulate with the paper's size and number of trials, or less in a quick run."""
        n, trials = n // self.effort.shrink, trials // self.effort.shrink
        return sim.ensemble(n=n, trials=trials, seed=self.seed, **settings, **self.where)


@dataclass(frozen=True)
class Drawing:
    """A figure, and the results that it shows, by name."""

    figure: Figure
    data: Mapping[str, Any]


def add_legend(figure: Figure, order: Callable[[str], Any], columns: int) -> None:
    """Put one legend for all panels beneath them, with each label once and sorted by `order`."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    labels = sorted(entries, key=order)
    handles = [entries[text] for text in labels]
    look: dict[str, Any] = {"handlelength": 1.6, "handletextpad": 0.5, "columnspacing": 1.4}
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, **look)


def plot_mean(ax: Axes, x: Any, values: xr.DataArray, **look: Any) -> None:
    """Plot the mean over `trial`, with its standard error."""
    error = values.std("trial", ddof=1) / np.sqrt(values.count("trial"))
    plot_points(ax, x, values.mean("trial"), error, **look)


def plot_points(ax: Axes, x: Any, y: Any, error: Any, **look: Any) -> None:
    """Plot unconnected points with error bars."""
    ax.errorbar(x, y, error, linestyle="none", markersize=4, markeredgewidth=0.9, elinewidth=0.8, **look)

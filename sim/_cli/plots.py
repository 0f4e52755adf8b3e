"""Pictures of runs and ensembles."""

import math
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from dmft._model.schema import COUPLING_NAMES
from dmft._plots.style import COLOURS, label, literal, style
from sim._ensembles.summary import means_and_errors

_SHOWN = ("m", "variance", "phi")
_TRAJECTORIES = 60
_BINS = 41
_NARROWEST = 1e-6  # values closer than this share of their size are drawn as equal


def run_figure(run: xarray.Dataset) -> Figure:
    """Draw some trajectories beside the histogram at their end, or the histogram of a stationary state."""
    with style():
        if "t" not in run.dims:
            figure = Figure(figsize=(4.5, 3.2))
            axes = figure.subplots()
            axes.hist(run["x"].values, _edges(run["x"].values), color=COLOURS[0])
            axes.set(xlabel="$x$", ylabel="individuals")
        else:
            figure = Figure(figsize=(7, 3.2))
            _trajectories(run, *figure.subplots(1, 2, sharey=True, width_ratios=(3, 1)))
        figure.suptitle(_title(run), fontsize=10)
    return figure


def ensemble_figure(ensemble: xarray.Dataset) -> Figure:
    """Draw means and standard errors along one or two grids, or else histograms over the trials."""
    grids = sorted(map(str, ensemble["m"].dims[:-1]), key=lambda name: -ensemble.sizes[name])
    summary = means_and_errors(ensemble).sortby(grids)
    with style():
        figure = Figure(figsize=(8, 2.8))
        panels = figure.subplots(1, len(_SHOWN))
        for axes, name in zip(panels, _SHOWN, strict=True):
            if not grids:
                values = ensemble[name].dropna("trial").values
                axes.hist(values, _edges(values, max(5, round(values.size**0.5))), color=COLOURS[0])
                axes.set(xlabel=label(name), ylabel="trials")
                continue
            for line, colour in _lines(summary, grids):
                points = (line[key].values for key in (grids[0], name, f"{name}_error"))
                axes.errorbar(*points, fmt="o-", markersize=3, linewidth=0.8, capsize=1.5, color=colour)
            axes.set(xlabel=label(grids[0]), ylabel=label(name))
        if len(grids) == 2:
            figure.colorbar(_scale(summary[grids[1]].values), ax=panels, label=label(grids[1]))
        title = f"{_title(ensemble)}, {ensemble.sizes['trial']:,} trials"
        if lost := int(ensemble["m"].isnull().sum()):
            title += f" ({lost:,} in all left out as unbounded or failed)"
        figure.suptitle(title, fontsize=10)
    return figure


def _trajectories(run: xarray.Dataset, paths: Axes, histogram: Axes) -> None:
    known = run.dropna("t", subset=["m"])
    paths.set(xlabel="$t$", ylabel="$x$")
    histogram.set(xlabel="individuals")
    if "unbounded_at" in run.attrs:
        paths.axvline(run.attrs["unbounded_at"], color=COLOURS[1], linestyle="--", label="unbounded")
    if known.sizes["t"]:
        t, x = known["t"].values, known["x"].values
        marker = "." if t.size == 1 else ""
        shown = x[:, :: math.ceil(x.shape[1] / _TRAJECTORIES)]
        paths.plot(t, shown, color=COLOURS[0], linewidth=0.5, alpha=0.6, marker=marker)
        paths.plot(t, known["m"].values, color="black", linewidth=1.8, marker=marker, label="$m$")
        histogram.hist(x[-1], _edges(x), orientation="horizontal", color=COLOURS[0])
        histogram.set(xlabel=f"individuals at $t$ = {t[-1]:.4g}")
    paths.margins(x=0.01)
    paths.legend(loc="upper left", frameon=True, framealpha=0.9, edgecolor="none")


def _edges(values: np.ndarray, bins: int = _BINS) -> list[float]:
    """Return the edges of bins, wide enough to see even if all values agree."""
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    padding = 0.0 if high - low > _NARROWEST * max(abs(high), 1) else 0.05 * max(abs(high), 1)
    return np.linspace(low - padding, high + padding, (bins | 1) + 1).tolist()


def _lines(summary: xarray.Dataset, grids: list[str]) -> list[tuple[xarray.Dataset, Any]]:
    if len(grids) == 1:
        return [(summary, COLOURS[0])]
    values = summary[grids[1]].values
    colours = _scale(values).to_rgba(values)
    return [(summary.isel({grids[1]: index}), colour) for index, colour in enumerate(colours)]


def _scale(values: np.ndarray) -> ScalarMappable:
    shades = colormaps["viridis"](np.linspace(0, 0.8, 200))  # its yellow end is too pale for lines
    return ScalarMappable(Normalize(values.min(), values.max()), ListedColormap(shades))


def _title(result: xarray.Dataset) -> str:
    attrs = result.attrs
    given = {name: attrs.get(name, attrs.get(f"measured_{name}")) for name in COUPLING_NAMES}
    fixed = {name: value for name, value in (given | attrs["parameters"]).items() if name not in result.dims}
    parts = []
    for name, value in fixed.items():
        shown = f"{value:.4g}" if isinstance(value, float) else value
        parts.append(f"{label(name)} = {shown}")
    parts.append(f"$N$ = {attrs['n']:,}")
    return f"{literal(attrs['model'])}: {', '.join(parts)}".replace("= -", "= −")

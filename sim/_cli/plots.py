"""Pictures of runs and ensembles."""

import itertools
import math
from collections.abc import Sized
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from dmft._model.names import of_group
from dmft._model.provenance import model_of
from dmft._model.schema import COUPLING_NAMES
from dmft._plots.style import COLOURS, GROUP_LINES, label, literal, style
from sim._ensembles.summary import means_and_errors
from sim._populations.formulas import Variables

_SHOWN = ("m", "variance", "phi")
_TRAJECTORIES = 60
_BINS = 41
_ROW_HEIGHT = 2.2
_GROUP_COLOURS = [colour for colour, _ in GROUP_LINES]
_NARROWEST = 1e-6  # values closer than this share of their size are drawn as equal


def run_figure(run: xarray.Dataset) -> Figure:
    """Draw some trajectories beside the histogram at their end, or the histogram of a stationary state.

    Each group has a row.
    """
    groups = _groups(run)
    with style():
        figure = Figure(figsize=(7 if "t" in run.dims else 4.5, _height(3.2, groups)))
        if "t" in run.dims:
            rows = figure.subplots(len(groups), 2, sharey="row", width_ratios=(3, 1), squeeze=False)
        else:
            rows = figure.subplots(len(groups), squeeze=False)
        for panels, group, colour in zip(rows, groups, itertools.cycle(_GROUP_COLOURS)):
            members = run.isel(individual=run["group"].values == group) if group else run
            if "t" in run.dims:
                _trajectories(members, group, colour, *panels)
            else:
                panels[0].hist(members["x"].values, _edges(members["x"].values), color=colour)
                panels[0].set(xlabel="$x$", ylabel="individuals")
            _name_row(panels[0], group)
        figure.suptitle(_title(run), fontsize=10)
    return figure


def ensemble_figure(ensemble: xarray.Dataset) -> Figure:
    """Draw means and standard errors along one or two grids, or else histograms over the trials.

    Each group has a row, and so have the other means and the multipliers, three to a row.
    """
    grids = sorted(map(str, ensemble["m"].dims[:-1]), key=lambda name: -ensemble.sizes[name])
    summary, groups = means_and_errors(ensemble).sortby(grids), _groups(ensemble)
    shared = [symbol.name for symbol in Variables.of(model_of(ensemble.attrs).community).shared]
    shown = [(name, group) for group in groups for name in _SHOWN] + [(name, "") for name in shared]
    rows = range(math.ceil(len(shown) / len(_SHOWN)))
    colours = dict(zip(groups, itertools.cycle(_GROUP_COLOURS)))
    with style():
        figure = Figure(figsize=(8, _height(2.8, rows)))
        panels = [figure.add_subplot(len(rows), len(_SHOWN), place + 1) for place in range(len(shown))]
        for axes, (name, group) in zip(panels, shown, strict=True):
            key, own_colour = of_group(name, group), colours.get(group, "black")
            if name == _SHOWN[0]:
                _name_row(axes, group)
            if not grids:
                values = ensemble[key].dropna("trial").values
                axes.hist(values, _edges(values, max(5, round(values.size**0.5))), color=own_colour)
                axes.set(xlabel=label(name), ylabel="trials")
                continue
            for line, colour in _lines(summary, grids, own_colour):
                x, y, error = (line[each].values for each in (grids[0], key, f"{key}_error"))
                axes.errorbar(x, y, error, fmt="o-", markersize=3, linewidth=0.8, capsize=1.5, color=colour)
            axes.set(xlabel=label(grids[0]), ylabel=label(name))
            if _are_equal(*(limits := axes.get_ylim())):  # as a constraint makes them, but for rounding
                axes.set(ylim=_edges(np.array(limits), 1))
        if len(grids) == 2:
            figure.colorbar(_scale(summary[grids[1]].values), ax=panels, label=label(grids[1]))
        title = f"{_title(ensemble)}, {ensemble.sizes['trial']:,} trials"
        if lost := int(ensemble["m"].isnull().sum()):
            title += f" ({lost:,} in all left out as unbounded or failed)"
        figure.suptitle(title, fontsize=10)
    return figure


def _groups(result: xarray.Dataset) -> list[str]:
    """Return the names of the groups. A model without has one, with no name."""
    return list(model_of(result.attrs).groups) or [""]


def _height(of_one_row: float, rows: Sized) -> float:
    return of_one_row if len(rows) == 1 else 0.4 + _ROW_HEIGHT * len(rows)


def _name_row(axes: Axes, group: str) -> None:
    if group:
        axes.set_title(literal(group), loc="left")


def _trajectories(run: xarray.Dataset, group: str, colour: str, paths: Axes, histogram: Axes) -> None:
    known = run.dropna("t", subset=["m"])
    paths.set(xlabel="$t$", ylabel="$x$")
    histogram.set(xlabel="individuals")
    if "unbounded_at" in run.attrs:
        paths.axvline(run.attrs["unbounded_at"], color=COLOURS[1], linestyle="--", label="unbounded")
    if known.sizes["t"]:
        t, x = known["t"].values, known["x"].values
        marker = "." if t.size == 1 else ""
        shown = x[:, :: math.ceil(x.shape[1] / _TRAJECTORIES)]
        paths.plot(t, shown, color=colour, linewidth=0.5, alpha=0.6, marker=marker)
        mean = known[of_group("m", group)].values
        paths.plot(t, mean, color="black", linewidth=1.8, marker=marker, label="$m$")
        histogram.hist(x[-1], _edges(x), orientation="horizontal", color=colour)
        histogram.set(xlabel=f"individuals at $t$ = {t[-1]:.4g}")
    paths.margins(x=0.01)
    paths.legend(loc="upper left", frameon=True, framealpha=0.9, edgecolor="none")


def _are_equal(low: float, high: float) -> bool:
    return not high - low > _NARROWEST * max(abs(high), 1)


def _edges(values: np.ndarray, bins: int = _BINS) -> list[float]:
    """Return the edges of bins, wide enough to see even if all values agree."""
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    padding = 0.05 * max(abs(high), 1) if _are_equal(low, high) else 0.0
    return np.linspace(low - padding, high + padding, (bins | 1) + 1).tolist()


def _lines(summary: xarray.Dataset, grids: list[str], colour: str) -> list[tuple[xarray.Dataset, Any]]:
    if len(grids) == 1:
        return [(summary, colour)]
    values = summary[grids[1]].values
    colours = _scale(values).to_rgba(values)
    return [(summary.isel({grids[1]: index}), colour) for index, colour in enumerate(colours)]


def _scale(values: np.ndarray) -> ScalarMappable:
    shades = colormaps["viridis"](np.linspace(0, 0.8, 200))  # its yellow end is too pale for lines
    return ScalarMappable(Normalize(values.min(), values.max()), ListedColormap(shades))


def _title(result: xarray.Dataset) -> str:
    attrs = result.attrs
    given = {name: attrs.get(name, attrs.get(f"measured_{name}")) for name in COUPLING_NAMES}
    given = {name: value for name, value in given.items() if value is not None}
    fixed = {name: value for name, value in (given | attrs["parameters"]).items() if name not in result.dims}
    parts = []
    for name, value in fixed.items():
        shown = f"{value:.4g}" if isinstance(value, float) else value
        parts.append(f"{label(name)} = {shown}")
    parts.append(f"$N$ = {attrs['n']:,}")
    return f"{literal(attrs['model'])}: {', '.join(parts)}".replace("= -", "= −")

"""The solution of the effective process in time."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmft._model.provenance import model_of
from dmft._plots.style import COLOURS, GROUP_LINES, caption, literal, style

_WAITING_SHARES = (0, 0.1, 0.25, 0.5)
_SNAPSHOT_SHARES = (0, 0.1, 0.25, 1)
# Where the colours tell groups apart, fewer times are shown.
_WAITING_SHARES_OF_GROUPS, _SNAPSHOT_SHARES_OF_GROUPS = (0, 0.5), (1,)
_LEGEND_COLUMNS = 7


class _Curve(NamedTuple):
    """What follows a variable's name for one group, or nothing for everyone, and how it is drawn."""

    suffix: str
    label: str
    colour: str
    line: str = "-"


def dynamics_figure(result: xr.Dataset) -> Figure:
    """Return a figure of M, the spread, C, G and the density of each group, with bands of two errors."""
    reached = int(result["M"].notnull().sum())
    run = result.isel(t=slice(reached), t_prime=slice(reached))
    model, last = model_of(run.attrs), "G" if "G" in run else "C"
    groups = [_Curve(f"_{name}", name, *look) for name, look in zip(model.groups, GROUP_LINES, strict=False)]
    curves = [*groups, _Curve("", "everyone", COLOURS[-1], ":")] if groups else [_Curve("", "", COLOURS[0])]
    texts = {mean.symbol: mean.text for mean in model.community.means}
    shared = {each.name: texts.get(each, each.name) for each in model.community.shared if each.name in run}
    layout: list[Any] = [["M", "phi"], ["variance", "density"], ["C", last]]
    if shared:
        layout.append(["shared", "shared"])
    with style():
        figure = Figure(figsize=(7.2, 2.4 * len(layout)))
        panels = figure.subplot_mosaic(layout)
        _series(panels["M"], run, "M", "$M(t)$", curves)
        _series(panels["variance"], run, "variance", "variance", curves)
        _series(panels["phi"], run, "phi", rf"$\phi(t)$, cutoff {float(run['cutoff']):g}", curves)
        _densities(panels["density"], run, groups)
        for name in {"C", last}:
            _two_times(panels[name], run, name, groups)
        if shared:
            for (name, text), (colour, line) in zip(shared.items(), cycle(GROUP_LINES)):
                curve_with_band(panels["shared"], run, name, "t", colour, literal(text), line)
            panels["shared"].set(xlabel="$t$", ylabel="shared by all")
            _legend(panels["shared"])
        if groups:
            columns = math.ceil(len(curves) / math.ceil(len(curves) / _LEGEND_COLUMNS))
            figure.legend(handles=list(panels["M"].lines), loc="outside lower center", ncols=columns)
        fixed = {name: run.attrs[name] for name in ("mu", "sigma", "gamma")} | run.attrs["parameters"]
        title = caption(run.attrs["model"], fixed)
        if "unbounded_at" in run.attrs:
            title += f";  unbounded by $t$ = {run.attrs['unbounded_at']:g}"
        figure.suptitle(title, fontsize="medium")
    return figure


def curve_with_band(
    ax: Axes, run: xr.Dataset, name: str, along: str, colour: str, label: str | None = None, line: str = "-"
) -> None:
    """Draw a variable along a coordinate, with a band of two errors."""
    t, value, error = run[along].values, run[name].values, run[f"{name}_error"].values
    ax.plot(t, value, color=colour, label=label, linestyle=line)
    ax.fill_between(t, value - 2 * error, value + 2 * error, color=colour, alpha=0.25, linewidth=0)
    ax.margins(x=0)


def _series(ax: Axes, run: xr.Dataset, name: str, label: str, curves: Sequence[_Curve]) -> None:
    for curve in curves:
        curve_with_band(ax, run, name + curve.suffix, "t", curve.colour, curve.label, curve.line)
    ax.set(xlabel="$t$", ylabel=label)


def _indices(run: xr.Dataset, shares: tuple[float, ...]) -> list[int]:
    return sorted({round(share * (run.sizes["t"] - 1)) for share in shares})


def _two_times(ax: Axes, run: xr.Dataset, name: str, groups: Sequence[_Curve]) -> None:
    indices = _indices(run, _WAITING_SHARES_OF_GROUPS if groups else _WAITING_SHARES)
    times = [f"$t'$ = {float(run['t_prime'][index]):.4g}" for index in indices]
    for index, time, colour in zip(indices, times, COLOURS, strict=False):
        later = run.isel(t=slice(index, None), t_prime=index)
        for curve in groups or [_Curve("", time, colour)]:
            curve_with_band(ax, later, name + curve.suffix, "t", curve.colour, curve.label, curve.line)
    ax.set(xlabel="$t$", ylabel=f"${name}(t, t')$")
    _name_times(ax, times, groups)


def _densities(ax: Axes, run: xr.Dataset, groups: Sequence[_Curve]) -> None:
    indices = _indices(run, _SNAPSHOT_SHARES_OF_GROUPS if groups else _SNAPSHOT_SHARES)
    times = [f"$t$ = {float(run['t'][index]):.4g}" for index in indices]
    for index, time, colour in zip(indices, times, COLOURS, strict=False):
        for curve in groups or [_Curve("", time, colour)]:
            density = run["density" + curve.suffix][index]
            ax.step(run["x"], density, curve.line, where="mid", color=curve.colour, label=curve.label)
    # Those who gather at a bound would flatten the rest on a linear scale.
    last = run["density"].values[-1]
    if last.max() > 20 * np.median(last[last > 0]):
        ax.set_yscale("log")
    ax.set(xlabel="$x$", ylabel="density")
    _name_times(ax, times, groups)


def _name_times(ax: Axes, times: Sequence[str], groups: Sequence[_Curve]) -> None:
    if groups:
        ax.set_title(" and ".join(times), fontsize="small")
    else:
        _legend(ax)


def _legend(ax: Axes) -> None:
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        borderaxespad=0,
        columnspacing=0.9,
        handlelength=1,
        handletextpad=0.4,
    )

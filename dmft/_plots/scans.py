"""Order parameters along a line, or as maps."""

import math
from collections.abc import Sequence
from itertools import pairwise

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dmft._model.names import GROUP_QUANTITIES
from dmft._model.provenance import model_of
from dmft._plots.style import COLOURS, GROUP_LINES, caption, label, literal, phase_colours, style

_NO_VALUE = "#DDDDDD"
_BAND_OPACITY = 0.35


def scan_figure(scan: xr.Dataset, fields: Sequence[str]) -> Figure:
    """Return a figure with a panel for each field of a scan over one or two grids."""
    model = model_of(scan.attrs)
    present = set(np.unique(scan["phase"]))
    colours = {name: colour for name, colour in phase_colours(model.phases).items() if name in present}
    names = model.schema.names
    with style():
        if len(scan.sizes) == 1:
            figure = _lines(scan, fields, colours, list(model.groups))
        else:
            figure = _maps(scan, fields, colours)
        fixed = {name: float(scan[name].item()) for name in names if name not in scan.sizes}
        figure.suptitle(caption(model.name, fixed), fontsize="medium")
    return figure


def _phase_legend(colours: dict[str, str], opacity: float = 1) -> list[Patch]:
    return [
        Patch(facecolor=colour, alpha=opacity, label=literal(name.replace("_", " ")))
        for name, colour in colours.items()
    ]


def _lines(scan: xr.Dataset, fields: Sequence[str], colours: dict[str, str], groups: Sequence[str]) -> Figure:
    (axis,) = map(str, scan.sizes)
    along = scan[axis].values.astype(float)
    figure = Figure(figsize=(5.8, 0.9 + 1.35 * len(fields)))
    panels = figure.subplots(len(fields), sharex=True, squeeze=False)[:, 0]
    handles: list[mpl.artist.Artist] = [*_phase_legend(colours, _BAND_OPACITY)]
    of_groups: list[Line2D] = []
    for ax, field in zip(panels, fields, strict=True):
        _shade(ax, along, scan["phase"].values, colours)
        ax.set(ylabel=label(field), xlim=(along[0], along[-1]))
        if field == "phase":
            ax.set_yticks([])
            continue
        marker = "." if len(along) < 30 else ""
        everyone = ax.plot(
            along, scan[field].values.astype(float), color=COLOURS[-1], marker=marker, label="everyone"
        )
        if groups and field in GROUP_QUANTITIES:
            of_groups = everyone
            for group, (colour, dashes) in zip(groups, GROUP_LINES, strict=False):
                values = scan[f"{field}_{group}"].values.astype(float)
                of_groups += ax.plot(along, values, dashes, color=colour, marker=marker, label=label(group))
        estimate = scan["phi_marginal"].values.astype(float) if "phi_marginal" in scan else np.nan
        if field == "phi" and np.isfinite(estimate).any():
            handles += ax.plot(along, estimate, "--", color=COLOURS[-1], label=label("phi_marginal"))
    panels[-1].set_xlabel(label(axis))
    figure.align_ylabels()
    figure.legend(handles=[*handles, *of_groups], loc="outside right center")
    return figure


def _shade(ax: Axes, along: np.ndarray, phases: np.ndarray, colours: dict[str, str]) -> None:
    edges = np.concatenate([along[:1], (along[1:] + along[:-1]) / 2, along[-1:]])
    for start, stop in pairwise([0, *(np.flatnonzero(phases[1:] != phases[:-1]) + 1), len(along)]):
        ax.axvspan(edges[start], edges[stop], color=colours[phases[start]], alpha=_BAND_OPACITY, linewidth=0)


def _maps(scan: xr.Dataset, fields: Sequence[str], colours: dict[str, str]) -> Figure:
    across, up = map(str, scan["phase"].dims)
    grids = [scan[name].values.astype(float) for name in (across, up)]
    columns = 2 if len(fields) == 4 else min(len(fields), 3)
    rows = math.ceil(len(fields) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 4.4), 0.6 + 2.7 * rows))
    handles = []
    for index, field in enumerate(fields):
        ax = figure.add_subplot(rows, columns, index + 1)
        if field == "phase":
            codes = np.select([name == scan["phase"].values.T for name in colours], range(len(colours)))
            palette = ListedColormap(list(colours.values()))
            ax.pcolormesh(*grids, codes, cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True)
            handles += _phase_legend(colours)
        else:
            values = np.ma.masked_invalid(scan[field].values.astype(float).T)
            ax.set_facecolor(_NO_VALUE)
            figure.colorbar(ax.pcolormesh(*grids, values, cmap="viridis", rasterized=True))
            if np.ma.is_masked(values) and not any(each.get_label() == "no value" for each in handles):
                handles.append(Patch(facecolor=_NO_VALUE, label="no value"))
        ax.set(xlabel=label(across), ylabel=label(up), title=label(field))
        ax.set(xlim=grids[0][[0, -1]], ylim=grids[1][[0, -1]])
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 2 * columns))
    return figure

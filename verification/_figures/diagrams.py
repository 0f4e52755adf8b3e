"""Figures 5, 7 and 8: the phase diagrams."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import dmft
from dmft._diagram.late_curves import AGEING, in_window, region_of
from dmft._diagram.outlines import region_where
from dmft._diagram.regions import merged
from dmft._states.window import GAMMA, SIGMA
from verification._figures.drawing import Drawing, FigureSetup, add_legend


def mu_and_sigma(setup: FigureSetup) -> Drawing:
    """Draw the phases at Γ = 0.5."""
    return _drawing({"diagram": {"mu": (-1, 1), "sigma": (0, 1.5), "gamma": 0.5}})


def mu_and_gamma(setup: FigureSetup) -> Drawing:
    """Draw the phases at σ = 0.8."""
    return _drawing({"diagram": {"mu": (-1, 1), "sigma": 0.8, "gamma": (0, 1)}})


def sigma_and_gamma(setup: FigureSetup) -> Drawing:
    """Draw the phases at μ = -0.2 and at μ = 0.2."""
    window = {"sigma": (0, 1.5), "gamma": (0, 1)}
    return _drawing({"a_diagram": {"mu": -0.2, **window}, "b_diagram": {"mu": 0.2, **window}})


def _as_printed(diagram: dmft.Diagram) -> dmft.Diagram:
    """Divide the unstable phases as the paper does, by its estimate and not by the late state."""
    window, names = diagram.window, diagram.model.phases

    def is_polarised(places: NDArray[np.float64]) -> NDArray[np.bool_]:
        point = dict(enumerate(window.inside)) | dict(
            zip(window.axes, window.from_unit(places).T, strict=True)
        )
        return np.asarray(point[SIGMA] * (1 + point[GAMMA]) > math.sqrt(2))

    unstable, beyond = region_of(diagram, AGEING), region_where(is_polarised)
    parts = {"unstable": unstable.difference(beyond), "unstable_split": unstable.intersection(beyond)}
    phases = diagram.phases | {names[role]: in_window(window, merged([part])) for role, part in parts.items()}
    curves = [curve for curve in diagram.curves if curve.attrs["boundary"] != "late_half"]
    return replace(
        diagram, phases={name: each for name, each in phases.items() if each}, curves=curves, bands={}
    )


def _drawing(windows: dict[str, dict[str, Any]]) -> Drawing:
    diagrams = {name: _as_printed(dmft.diagram(**window)) for name, window in windows.items()}
    figure = Figure(figsize=(3.6 + 2.7 * len(diagrams), 4.6))
    for ax, diagram in zip(
        figure.subplots(1, len(diagrams), squeeze=False).flat, diagrams.values(), strict=True
    ):
        if legend := diagram.plot(ax).get_legend():
            legend.remove()
        # The paper marks no special points. They are in the data.
        for line in ax.lines[:]:
            if line.get_linestyle() == "None":
                line.remove()
    add_legend(figure, lambda text: " line" in text, columns=2 + 2 * len(diagrams))
    return Drawing(figure, diagrams)

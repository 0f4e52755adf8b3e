"""Measured shares of moderates, as text, as a table and as a plot."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmft._model.schema import COUPLING_NAMES
from dmft._plots.style import COLOURS, label
from verification._report.content import Plot

CUTOFFS = (1e-3, 1e-4, 1e-6)
_SHOWN = 1  # the cutoff that stands for all in a summary


@dataclass(frozen=True)
class CountSeries:
    """Shares and their standard errors, by time and cutoff, for one population size. None is infinity."""

    size: int | None
    trials: int
    times: tuple[int, ...]
    shares: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class CountedPoint:
    """The measurements at one point (μ, σ, Γ). `expected` is φ if it is stable, else the claim.

    `late` is φ in the late state and its error, where that is known.
    """

    point: tuple[float, float, float]
    is_stable: bool
    expected: float
    finite: Sequence[CountSeries]
    infinite: CountSeries
    late: tuple[float, float] | None = None

    @property
    def name(self) -> str:
        """The parameters, as text."""
        return "({:g}, {:g}, {:g})".format(*self.point)

    def summary(self) -> str:
        """Return the expected share, and the last one measured in the largest population."""
        largest = self.finite[-1]
        measured = f"{largest.shares[-1, _SHOWN]:.3f} ± {largest.errors[-1, _SHOWN]:.3f}"
        measured += ", late state {:.3f} ± {:.3f}".format(*self.late) if self.late else ""
        return f"{'stable, theory' if self.is_stable else 'claimed'} {self.expected:.3f}, measured {measured}"

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield one row for each size and time."""
        for series in (*self.finite, self.infinite):
            for time, shares, errors in zip(series.times, series.shares, series.errors, strict=True):
                yield {
                    **dict(zip(COUPLING_NAMES, map(float, self.point), strict=True)),
                    "N": series.size or "inf",
                    "t": time,
                    "expected": round(self.expected, 4),
                    **{
                        f"phi({cutoff:.0e})": round(float(share), 4)
                        for cutoff, share in zip(CUTOFFS, shares, strict=True)
                    },
                    "error": round(float(errors.max()), 4),
                }


def draw(cases: Sequence[CountedPoint]) -> list[Plot]:
    """Plot the share against time at each point."""
    columns = 3 if len(cases) > 4 else 2
    rows = math.ceil(len(cases) / columns)
    figure = Figure(figsize=(3.2 * columns, 2.4 * rows + 0.4))
    for number, case in enumerate([*cases[1:], cases[0]], start=1):
        _draw_case(figure.add_subplot(rows, columns, number), case)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    caption = (
        "The share of moderates with standard errors, at the point (μ, σ, Γ) above each panel, for the "
        f"cutoff {CUTOFFS[_SHOWN]:.0e}. The band spans the cutoffs {CUTOFFS[0]:.0e} to {CUTOFFS[-1]:.0e} at "
        "the largest finite N. The dashed line is the paper's value, or the theory's at the stable point. "
        "The dotted line is the late state, the limit of infinite N and infinite time."
    )
    return [Plot(figure, caption)]


def _draw_case(panel: Axes, case: CountedPoint) -> None:
    colours = (*COLOURS[: len(case.finite)], "black")
    for series, colour in zip((*case.finite, case.infinite), colours, strict=True):
        name = f"$N = {series.size}$" if series.size else r"$N = \infty$"
        shares, errors = series.shares[:, _SHOWN], series.errors[:, _SHOWN]
        panel.errorbar(series.times, shares, errors, fmt="o-", markersize=3, color=colour, label=name)
    largest = case.finite[-1]
    panel.fill_between(
        largest.times, largest.shares[:, 0], largest.shares[:, -1], color=colours[-2], alpha=0.15, lw=0
    )
    panel.axhline(case.expected, color="0.35", linestyle="--", linewidth=1)
    if case.late:
        panel.axhline(case.late[0], color="black", linestyle=":", linewidth=1.2)
    title = f"{case.name}, stable" if case.is_stable else case.name
    panel.set(xscale="log", xlabel="$t$", ylabel=label("phi"), title=title)

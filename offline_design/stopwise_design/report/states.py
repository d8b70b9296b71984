"""Laying out a table's states on a line or a plane, and painting values over them."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stopwise.arrays import Floats
from stopwise.policy import Policy
from stopwise_design.problem import Problem, term_coordinates
from stopwise_design.report.drawing import label
from stopwise_design.study.analysis import Analysis

_PIXELS = 260
_REACH = 16.0  # in log z; states further out are not drawn


class StateMap:
    """The states that go on, at the first theta. With more than two coordinates, the first two are shown."""

    def __init__(self, policy: Policy, problem: Problem, analysis: Analysis) -> None:
        table = policy.table
        names = [label(name) for name in policy.hypotheses]
        self.start = int(table.start[problem.starts[0]])
        if policy.normal is None:
            terms = dict(zip(term_coordinates(policy), problem.terms, strict=True))
            names += [f"run length under {label(terms[k].name)}" for k in range(len(names), table.log_z.shape[1])]
            self.base = len(names) - 1 if len(problem.sets) == 3 == len(names) else 0
            self.columns = [k for k in range(len(names)) if k != self.base][:2]
            self.titles = [f"log likelihood ratio, {names[k]} to {names[self.base]}" for k in self.columns]
        else:
            self.base = policy.normal
            self.columns = [k for k in range(len(names)) if k != policy.normal][:2]
            self.titles = [f"evidence for {names[k]}" for k in self.columns]
        points = table.log_z[:, self.columns] - table.log_z[:, [self.base]]
        near = (
            (np.abs(points) < 2.5 * _REACH).all(axis=1)
            if len(self.columns) == 1
            else (np.abs(points) < _REACH).all(axis=1)
        )
        if len(self.columns) == 1 and any(term.laws.anything for term in problem.terms):
            points = np.column_stack([points, np.round(analysis.run_length() / sum(t.weight for t in problem.terms))])
            self.titles.append("observations left")
        states = np.flatnonzero((table.stop < 1) & (table.theta == table.theta[self.start]) & near)
        self.points, first = np.unique(points[states].round(6), axis=0, return_index=True)
        self.states = states[first]
        self.origin = points[self.start]
        margin = 0.12 * np.ptp(self.points, axis=0) + 0.3
        self.low = self.points.min(axis=0) - margin
        self.high = self.points.max(axis=0) + margin
        if self.flat:
            return
        self.grid = np.stack(np.meshgrid(*np.linspace(self.low, self.high, _PIXELS).T), axis=-1)
        # A pixel belongs to the nearest state, if that is no further away than the state's own neighbours are.
        tree = KDTree(self.points / (self.high - self.low))
        spacing = tree.query(tree.data, [min(4, len(self.states))])[0][:, 0]
        distance, self._nearest = tree.query(self.grid / (self.high - self.low))
        self._outside = distance > np.clip(0.75 * spacing[self._nearest], 1.2 / _PIXELS, 0.06)

    @property
    def flat(self) -> bool:
        return len(self.titles) == 1

    def image(self, axes: Any, pixels: Any, **style: Any) -> Any:
        extent = self.low[0], self.high[0], self.low[1], self.high[1]
        axes.set(xlabel=self.titles[0], ylabel=self.titles[1])
        return axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style)

    def pixels(self, values: Floats) -> Any:
        shown = values[self.states][self._nearest]
        return np.ma.masked_where(self._outside | ~np.isfinite(shown), shown)

    def paint(self, axes: Any, values: Floats, title: str) -> None:
        """`values` has an entry for every state of the table."""
        axes.set_title(title)
        if self.flat:
            axes.plot(self.points[:, 0], values[self.states], ".-", color="#333", markersize=2, linewidth=1)
            axes.set_xlabel(self.titles[0])
        else:
            axes.figure.colorbar(self.image(axes, self.pixels(values), cmap="viridis"), ax=axes)

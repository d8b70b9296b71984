"""One step toward the multipliers of Theorem 9.

With multipliers m, one for each of the problem's figures, a table whose figures are f costs

    L(m) = m . (f - limit),      with limit = 0 for the priced figures,

and the dual function D(m) is the least L(m) of any table. D is concave, every D(m) is a lower bound on the objective,
and the theorem's multipliers maximise it. Each table that was tried gives a plane L above D.

The method is the proximal bundle method. From the best multipliers so far, c, it goes to the m that maximises the
lowest plane less a penalty on the move. The penalty is the curvature that D would have if each figure went as a power
of its own multiplier, `f * (m / c) ** -steepness`. So with one plane the step is Newton's,

    m / c = (error / limit) ** (1 / steepness),

and with more it also finds the kinks of D, at which errors move in steps. Steepness starts at 1, as in Wald's test,
and follows the secants between trials.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from stopwise.arrays import Floats
from stopwise_design.problem import Figures

_TRUST = 4.5  # the greatest factor on a multiplier in one step
_STEEPNESS = 1 / 16, 16.0  # its range
_RUN_LENGTH_STEEPNESS = 0.25  # at the start; a run length answers less to its weight than an error does
_LEARNING = 0.5, 4.0  # the least and the greatest factor on a steepness from one secant
_TELLING = 0.01  # a move that should change a log figure by less tells nothing
_PLANES = 24  # the latest, which are kept
_LEAST_SHARE = 1e-6  # of its group's price that a figure keeps, so that its coordinate of z stays in reach
_GREATEST = 1e19  # enough for the smallest limit that a spec can set


@dataclass(frozen=True, eq=False)
class _Plane:
    multipliers: Floats
    figures: Floats
    doubt: float  # by how much the table's cost may be above D


class Bundle:
    def __init__(self, figures: Figures, least: float) -> None:
        """`least` is the smallest multiplier of a limit that is worth telling from 0."""
        self._figures = figures
        self._floor = np.nan_to_num(_LEAST_SHARE * figures.price[figures.group], nan=least)
        self._steepness = np.where(np.arange(len(figures.group)) < figures.errors, 1.0, _RUN_LENGTH_STEEPNESS)
        self._planes: list[_Plane] = []
        self._origin: _Plane | None = None  # of the last step

    def forget(self) -> None:
        """For when the tables change in kind, as by a finer lattice."""
        self._planes.clear()
        self._origin = None

    def add(self, multipliers: Floats, figures: Floats, doubt: float) -> None:
        self._planes = [*self._planes, _Plane(multipliers, figures, doubt)][-_PLANES:]
        if self._origin is None:
            return
        moves = np.log(multipliers / self._origin.multipliers)
        telling = self._steepness * np.abs(moves) > _TELLING
        secants = np.log(self._origin.figures / figures) / np.where(telling, moves, 1)
        # A figure also answers to the other multipliers, so its secant counts as far as its own move was the largest.
        effects = (self._steepness * moves * telling) ** 2
        factors = np.clip(secants / self._steepness, *_LEARNING) ** (effects / max(effects.max(), 1e-300))
        self._steepness = np.clip(self._steepness * factors, *_STEEPNESS)

    def step(self, margins: Floats) -> tuple[Floats, float]:
        """The next multipliers, for errors `exp(-margins)` times their limits, and what D should gain by them."""
        targets = np.nan_to_num(self._figures.limit) * np.exp(-margins)
        centre = self._centre(targets)
        slopes = np.array([plane.figures - targets for plane in self._planes])
        # A plane below the centre's own shows only that tables are not quite optimal, so it is mirrored above.
        heights = np.abs((slopes - (centre.figures - targets)) @ centre.multipliers)
        unit = float(centre.multipliers @ centre.figures) * 1e-4  # so that the optimiser's tolerance fits

        def model(mixture: Floats) -> tuple[float, Floats, Floats]:
            """The maximum for a mixture of the planes, the planes' heights there, and its place."""
            factors = self._factors(centre, mixture @ slopes)
            reached = heights + slopes @ (centre.multipliers * (factors - 1))
            powered = np.log(factors) * special.exprel((1 - self._steepness) * np.log(factors))  # u^-steepness, from 1
            penalty = (centre.multipliers * centre.figures) @ (factors - 1 - powered)
            return float(mixture @ reached - penalty) / unit, reached / unit, centre.multipliers * factors

        count = len(self._planes)
        best = optimize.minimize(
            lambda mixture: model(mixture)[:2],
            np.array([plane is centre for plane in self._planes], float),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        )
        gain, _, multipliers = model(best.x)
        self._origin = centre
        return multipliers, max(gain * unit, 0.0)

    def _centre(self, targets: Floats) -> _Plane:
        """The latest trial that is as high as any, as far as can be told."""
        heights = [plane.multipliers @ (plane.figures - targets) for plane in self._planes]
        pairs = zip(self._planes, heights, strict=True)
        return [plane for plane, height in pairs if height + plane.doubt >= max(heights)][-1]

    def _factors(self, plane: _Plane, slope: Floats) -> Floats:
        """The best m / c for one slope. In a priced group, slopes count from a level at which the sum is kept."""
        centre = plane.multipliers
        least = np.clip(self._floor / centre, 1 / _TRUST, 1)
        most = np.clip(_GREATEST / centre, 1, _TRUST)

        def at(level: float) -> Floats:
            wanted = np.clip(1 - (slope - level) / plane.figures, most**-self._steepness, least**-self._steepness)
            return np.asarray(wanted ** (-1 / self._steepness))

        factors = at(0.0)
        for group, price in enumerate(self._figures.price.tolist()):
            own = self._figures.group == group
            if np.isnan(price):
                continue
            low, high = slope[own].min(), slope[own].max()
            while high - low > 1e-9 * high:
                middle = (low + high) / 2
                low, high = (middle, high) if centre[own] @ at(middle)[own] > price else (low, middle)
            factors[own] = at(low)[own] * price / (centre[own] @ at(low)[own])
        return factors

"""The rule by which a search refines its resolution, from the trials that it has made."""

import math
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats
from stopwise_design.certificate.repeated import Performance
from stopwise_design.obstacles import Obstacle
from stopwise_design.solver.keeper import CERTIFYING, Keeper

_LOSS_ALLOWED = 0.9  # the share of the aim above which a loss calls for refining
LOSS_WANTED = 0.7  # the share to which a refinement should bring it; a loss goes as the square of the step
_REFINEMENTS = 1.3, 2.4  # the least and the greatest factor on the resolution
_HELPING = 0.8  # the factor to which refining must cut the loss,
_PATIENCE = {False: 2, True: 4}  # within so many refinements, by whether tables are cheap
SWALLOWED = 0.1  # a loss is put down to coarse rounding until it has been below this, or refining has not cut it
_HOPELESS = 0.5  # a loss at which rounding swallows all evidence, so that a finer step may not show at once
_TRIALS_TO_COME = 3.5  # the time for so many and a certificate must be left, to begin a finer resolution
_ROUGH, _ROUGH_REFINEMENT = 0.3, 1.4  # at such a loss, refining by so much gains more than those trials would


@dataclass(frozen=True, eq=False)
class Trial:
    multipliers: Floats
    performance: Performance
    loss: float
    seconds: float
    figuring: float  # the part of `seconds` that the figures took
    cheap: bool

    @property
    def overstep(self) -> float:
        """What its errors are worth beyond their limits or short of them, as a share of its cost."""
        figures = self.performance.values
        off = np.abs(figures - self.performance.problem.figures.limit)
        return float(np.nansum(self.multipliers * off) / self.performance.objective)

    @property
    def distance(self) -> float:
        """From the best table, as a share of its cost."""
        return self.loss + self.overstep if math.isfinite(self.performance.objective) else math.inf


class Ladder:
    """The rule for refining."""

    def __init__(self, dimensions: int) -> None:
        self._resolutions = [1.0]
        self.final = not dimensions
        self.swallows = True  # whether rounding so distorts the errors that they would mislead the multipliers
        self.hopeless = False  # whether no resolution that there is time for would give the best table
        self.obstacle: Obstacle | None = None
        self._dimensions = dimensions
        self._least_loss = math.inf
        self._in_vain = 0

    @property
    def resolution(self) -> float:
        return self._resolutions[-1]

    @property
    def last_that_helped(self) -> float:
        return self._resolutions[max(len(self._resolutions) - 1 - self._in_vain, 0)]

    @property
    def stalls(self) -> bool:
        """Whether the last refinement was in vain."""
        return self._in_vain > 0

    def descend(self) -> bool:
        """Go back for good, where the multipliers have made tables too large. False if there is no way back."""
        if len(self._resolutions) == 1:
            return False
        self._resolutions.pop()
        self.end(Obstacle.STATES)
        return True

    def end(self, obstacle: Obstacle) -> None:
        self.final = True
        self.obstacle = obstacle

    def factor(self, trial: Trial, aim: float, keeper: Keeper) -> float:
        """By which the resolution should rise after this trial; 1 if it should stay."""
        self.swallows = self.swallows and trial.loss >= SWALLOWED
        # A table so rough that it cannot keep the limits is worth nothing, so without any other there is no choice.
        left = math.inf if not keeper.candidates and trial.loss > _HOPELESS else keeper.seconds_left()
        needed = _TRIALS_TO_COME * trial.seconds + CERTIFYING * trial.figuring
        affordable = 1.0 if self.final else (left / needed) ** (1 / self._dimensions)
        if trial.loss > _ROUGH and affordable > 1:
            affordable = max(affordable, _ROUGH_REFINEMENT)
        refined = len(self._resolutions) > 1
        distorted = trial.loss > (SWALLOWED if refined else _HOPELESS) and (refined or affordable < _REFINEMENTS[0])
        self.hopeless = distorted and trial.loss / max(affordable, 1) ** 2 > keeper.gap
        if self.final or self.hopeless or trial.loss <= _LOSS_ALLOWED * aim:
            return 1.0
        wanted = np.clip(math.sqrt(trial.loss / (LOSS_WANTED * aim)), *_REFINEMENTS)
        self.obstacle = Obstacle.TIME if affordable < _REFINEMENTS[0] else None
        return 1.0 if self.obstacle else float(min(wanted, affordable))

    def climb(self, factor: float, coarser: Trial, finer: Trial) -> None:
        self._resolutions.append(self.resolution * factor)
        self._least_loss = min(self._least_loss, coarser.loss)
        helped = finer.loss <= _HELPING * self._least_loss or self._least_loss >= _HOPELESS
        self.swallows = self.swallows and helped
        self._in_vain = 0 if helped else self._in_vain + 1
        self.final = self._in_vain >= _PATIENCE[finer.cheap]

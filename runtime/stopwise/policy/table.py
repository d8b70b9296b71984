"""What a policy holds: a finite table over (z, theta), the way values become its symbols, and its certificate.

A test begins in `start[theta]`. Each symbol moves it to `next[state, symbol]`, where it stops with
probability `stop[state]` and decides `decision[state]`. The next test begins in `start[theta[state]]`.

Theta packs two things. The memory is what the laws of the next symbol depend on. The mode is a watch table's standing
decision, 0 for normal; other tables have only the mode 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats
from stopwise.policy.problem import StoredProblem


def pack_theta(mode: Any, memory: Any, memories: int) -> Any:
    """Of numbers or arrays."""
    return mode * memories + memory


def mode_in(theta: Any, memories: int) -> Any:
    return theta // memories


def memory_in(theta: Any, memories: int) -> Any:
    return theta % memories


class Table(NamedTuple):
    """The machine that runs, with S states and M symbols."""

    next: NDArray[np.int32]  # [S, M]
    stop: Floats  # [S]
    decision: NDArray[np.int32]  # [S]
    theta: NDArray[np.int32]  # [S]
    log_z: Floats  # [S, coordinates]
    start: NDArray[np.int32]  # [n_theta]


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a key's values become symbols: through a finite alphabet `values`, or through bin `edges`.

    With `coefficients`, what is binned is the residual `x - coefficients @ history`. After each value the
    history shifts by one place and its newest entry becomes `x + decay * (the newest before)`.
    A new key starts from `history` and `initial_theta`, and its first `priming` observations only
    bring those two up to date.
    """

    values: tuple[float | str, ...] | None = None
    edges: Floats | None = None
    coefficients: tuple[float, ...] = ()
    decay: float = 0.0
    history: tuple[float, ...] = ()
    initial_theta: int = 0
    priming: int = 0
    expected: float | None = None  # the normal level that a watch policy without baselines reports

    @property
    def symbols(self) -> int:
        return len(self.values or ()) if self.edges is None else len(self.edges) + 1

    @property
    def categories(self) -> tuple[str, ...] | None:
        """The alphabet, if it is one of strings."""
        return tuple(value for value in self.values or () if isinstance(value, str)) or None


@dataclass(frozen=True, eq=False)
class Contents:
    """The fields of a policy, which are what its file stores.

    `lower` and `upper`, of shape [hypothesis, memory, symbol], bound the masses that each hypothesis allows.
    `normal` is the position of the quiet hypothesis in a watch policy, and None in a policy of repeated tests.
    `extras` holds the arrays of the fixed baselines or of the adaptive model, and any that this version does not know.
    """

    table: Table
    encoding: Encoding
    hypotheses: tuple[str, ...]
    lower: Floats
    upper: Floats
    spec: Mapping[str, Any]
    certificate: Mapping[str, Any]
    normal: int | None = None
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    problem: StoredProblem | None = None

    @property
    def memories(self) -> int:
        return int(self.lower.shape[1])

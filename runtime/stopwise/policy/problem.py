"""The finite problem as a policy carries it, so that its table can be certified again without the spec's laws.

The runtime only stores it. `stopwise_design.problem` says what it means.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints


class StoredSet(NamedTuple):
    lower: Floats  # [member, theta, symbol]
    upper: Floats
    outliers: Floats  # [member]
    nominal: Floats | None  # [theta, symbol]
    choices: Ints | None  # how many of the members belong to each


@dataclass(frozen=True, eq=False)
class StoredProblem:
    sets: tuple[StoredSet, ...]  # of the hypotheses, and then of the terms
    terms: tuple[tuple[str, float], ...]  # each with its name and weight
    next_theta: Ints  # [theta, symbol]
    initial: int | None
    max_error: Floats
    error_cost: Floats
    false_alarm_every: float | None
    timing: Ints | None = None  # the horizon or 0, look_every, and whether it may stop at random
    term_coordinate: Ints | None = None  # each term's column of the table's log z; repeated tests only

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        outline = {"initial": self.initial, "terms": self.terms, "false_alarm_every": self.false_alarm_every}
        arrays = {"problem": np.array(json.dumps(outline))} | {name: getattr(self, name) for name in _ARRAYS}
        for index, laws in enumerate(self.sets):
            arrays |= {f"set{index}_{name}": part for name, part in laws._asdict().items()}
        return {name: np.asarray(array, order="C") for name, array in arrays.items() if array is not None}

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray[Any]], hypotheses: int) -> "StoredProblem | None":
        """None if there is none, or if parts are missing. Such a policy can run, but not be studied."""
        try:
            outline = json.loads(str(arrays["problem"]))
            terms = tuple((name, weight) for name, weight in outline["terms"])
            return StoredProblem(
                sets=tuple(_stored_set(arrays, f"set{index}_") for index in range(hypotheses + len(terms))),
                terms=terms,
                next_theta=arrays["next_theta"],
                initial=outline["initial"],
                max_error=arrays["max_error"],
                error_cost=arrays["error_cost"],
                false_alarm_every=outline["false_alarm_every"],
                timing=arrays.get("timing"),
                term_coordinate=arrays.get("term_coordinate"),
            )
        except (KeyError, TypeError, ValueError, RecursionError):
            return None


_ARRAYS = "next_theta", "max_error", "error_cost", "timing", "term_coordinate"


def _stored_set(arrays: Mapping[str, NDArray[Any]], prefix: str) -> StoredSet:
    lower, upper, outliers = (arrays[prefix + name] for name in ("lower", "upper", "outliers"))
    return StoredSet(lower, upper, outliers, arrays.get(f"{prefix}nominal"), arrays.get(f"{prefix}choices"))

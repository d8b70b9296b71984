"""A decision, and the decisions of a batch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

from stopwise.arrays import Records
from stopwise.keys import KeyIndex
from stopwise.policy import Policy


@dataclass(frozen=True, slots=True)
class Decision:
    """The end of one test on one key."""

    key: str
    decision: str  # the hypothesis's name
    position: int  # observations of this key accepted so far, this one included
    observations: int  # in this test
    time: float | None
    policy: str  # its hash

    def as_dict(self) -> dict[str, Any]:
        """The decision as it appears on the wire and in `--json` output."""
        return {name: getattr(self, name) for name in self.__slots__}


class Decisions(Sequence[Decision]):
    """The decisions of a batch, in order. They stay in the array `records` until they are looked at."""

    def __init__(self, records: Records, index: KeyIndex, policy: Policy) -> None:
        self.records = records
        self._index = index
        self._policy = policy

    def changes(self) -> "Decisions":
        """Only those that differ from their key's decision before."""
        changed = self.records["decision"] != self.records["previous"]
        return Decisions(self.records[changed], self._index, self._policy)

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Decision]:
        names, digest = self._policy.hypotheses, self._policy.hash
        columns = (self.records[name].tolist() for name in ("decision", "position", "observations", "time"))
        keys = self._index.names(self.records["slot"])
        for key, decision, position, observations, time in zip(keys, *columns, strict=True):
            yield Decision(
                key, names[decision], position, observations, None if math.isnan(time) else time, digest
            )

    @overload
    def __getitem__(self, item: int) -> Decision: ...
    @overload
    def __getitem__(self, item: slice) -> "Decisions": ...
    def __getitem__(self, item: int | slice) -> "Decision | Decisions":
        if isinstance(item, slice):
            return Decisions(self.records[item], self._index, self._policy)
        return next(iter(Decisions(self.records[[item]], self._index, self._policy)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __add__(self, other: Sequence[Decision]) -> list[Decision]:
        return [*self, *other]

    def __radd__(self, other: Sequence[Decision]) -> list[Decision]:
        return [*other, *self]

    def __repr__(self) -> str:
        return repr(list(self))

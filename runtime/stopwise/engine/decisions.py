"""A decision, and the decisions of a batch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

from stopwise.arrays import Records
from stopwise.engine.keys import KeyIndex
from stopwise.policy import Policy
from stopwise.tracker import step

ACCEPTED, WORSE = "accept_after", "worse"
_CAUSES = {step.NOTHING: None, step.ACCEPTED: ACCEPTED, step.WORSE: WORSE}
_FIELDS = ("key", "decision", "position", "observations", "time", "policy")
_WATCH_FIELDS = ("began_position", "began_time", "level", "expected")


@dataclass(frozen=True, slots=True)
class Decision:
    """The end of one test on one key.

    Example:
        >>> decision = Detector(policy).update_many("coin", [0] * 20)[0]
        >>> decision.key, decision.as_dict()["decision"]
        ('coin', 'fair')
    """

    key: str
    decision: str  # the hypothesis's name
    position: int  # observations of this key accepted so far, this one included
    observations: int  # in this test
    time: float | None
    policy: str  # its hash
    # From watch policies: when the change probably began, and the mean value since then against the normal one.
    began_position: int | None = None
    began_time: float | None = None
    level: float | None = None
    expected: float | None = None
    # "accept_after" where an alarm ended because its level stayed; "worse" where one is repeated, having grown a lot.
    by: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """The decision as it appears on the wire and in `--json` output."""
        names = _FIELDS if self.began_position is None else _FIELDS + _WATCH_FIELDS
        return {name: getattr(self, name) for name in names} | ({"by": self.by} if self.by else {})


class Decisions(Sequence[Decision]):
    """The decisions of a batch, in order. They stay in the array `records` until they are looked at."""

    def __init__(self, records: Records, index: KeyIndex, policy: Policy) -> None:
        self.records = records
        self._index = index
        self._policy = policy

    def changes(self) -> "Decisions":
        """Only those that differ from their key's decision before, or say that its fault is worse."""
        changed = (self.records["decision"] != self.records["previous"]) | (self.records["event"] == step.WORSE)
        return Decisions(self.records[changed], self._index, self._policy)

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Decision]:
        columns = list(self._columns().values())
        if self.records["event"].any():
            columns.append([_CAUSES[event] for event in self.records["event"].tolist()])
        return map(Decision, *columns)

    def as_dicts(self) -> list[dict[str, Any]]:
        """Each decision's `as_dict`, made faster."""
        columns = self._columns()
        found = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        for at in self.records["event"].nonzero()[0].tolist():
            found[at]["by"] = _CAUSES[self.records["event"][at]]
        return found

    def _columns(self) -> dict[str, list[Any]]:
        records = self.records
        policy = self._policy
        columns = {
            "key": self._index.names(records["slot"]),
            "decision": [policy.hypotheses[k] for k in records["decision"].tolist()],
            "policy": [policy.hash] * len(records),
        }
        names = _FIELDS if policy.normal is None else _FIELDS + _WATCH_FIELDS
        for name in set(names) - set(columns):
            columns[name] = [value if math.isfinite(value) else None for value in records[name].tolist()]
        if policy.encoding.categories:
            columns["level"] = [None] * len(records)
        return {name: columns[name] for name in names}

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

"""How far each query has come. It is in the ledger's notes, and so stored with the samples and the policy behind it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from stopwise.daemon.state.notes import Notes


@dataclass(frozen=True)
class Progress:
    cursor: int = 0  # the last instant that was taken
    newest: float = 0.0  # the time of the last sample, or the end of the first history if there has been none
    began: float = 0.0  # when a monitor first ran the query
    fitted: float = 0.0
    settings: list[Any] | None = None  # with which
    short_until: int | None = None  # the end of the first history, while its fit is on only a part of it


def progress_of(notes: Notes, name: str) -> Progress:
    return Progress(**notes.get(f"query:{name}", {}))


def note_progress(notes: Notes, name: str, **fields: Any) -> None:
    notes.put(f"query:{name}", asdict(replace(progress_of(notes, name), **fields)))

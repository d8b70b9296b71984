"""Small named values that are stored in the same commits as the keys' state."""

from collections.abc import ItemsView
from typing import Any


class Notes:
    """A value is anything that msgpack can hold, but None. It must not be changed in place."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self.changes: dict[str, Any] = {}  # since the last commit; None for a note that was dropped

    def get(self, name: str, default: Any = None) -> Any:
        return self._values.get(name, default)

    def items(self) -> ItemsView[str, Any]:
        return self._values.items()

    def put(self, name: str, value: Any) -> None:
        self._values[name] = self.changes[name] = value

    def drop(self, name: str) -> None:
        del self._values[name]
        self.changes[name] = None

    def apply(self, changes: dict[str, Any]) -> None:
        """Those of a stored record."""
        for name, value in changes.items():
            if value is None:
                self._values.pop(name, None)
            else:
                self._values[name] = value

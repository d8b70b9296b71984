"""Where a daemon's policies come from, and what else it does in its loop."""

from collections.abc import Callable
from typing import Any

from stopwise.daemon.config import Config
from stopwise.daemon.network.web import Page
from stopwise.daemon.service import Service, load_groups
from stopwise.daemon.state.groups import Group
from stopwise.daemon.state.store import Store


class Role:
    """This one is `serve`'s, which adds nothing. The methods stand in the order in which they are first called.

    Those from `feed` to `reloaded` are called with the service's lock held.
    """

    def open(self, store: Store) -> None:
        """The state folder has been locked."""

    def groups(self, config: Config) -> list[Group]:
        """At the start and on SIGHUP."""
        return load_groups(config)

    def pages(self, service: Service, wake: Callable[[], None]) -> dict[str, Page]:
        """What to serve beside the metrics, by path. `wake` makes the loop turn, from any thread."""
        return {}

    def start(self, address: str) -> None:
        """All sockets are bound, and the metrics are at this address."""

    def feed(self) -> None:
        """Add observations of its own to the service's intake."""

    def decided(self, decisions: list[dict[str, Any]]) -> None:
        """These are about to be stored."""

    def committed(self, due: bool) -> None:
        """After each commit that succeeded. `due` is true about once a second."""

    def reloaded(self) -> None:
        """The groups of a SIGHUP are in place."""

    def unready(self) -> str | None:
        return None

    def close(self) -> None:
        """The loop has ended."""

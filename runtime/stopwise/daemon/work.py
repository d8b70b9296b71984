"""What a daemon does beside answering messages. `serve` only tends its policies' keys, and the monitor does more."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeVar

from stopwise.clock import Clock, Wake
from stopwise.daemon.config import Config
from stopwise.daemon.network.web import Page
from stopwise.daemon.service import Service, load_groups, warm_up
from stopwise.daemon.state.ledger import Ledger
from stopwise.daemon.state.store import Record, Store

Settings = TypeVar("Settings", bound=Config, contravariant=True)


class Place(NamedTuple):
    """What exists before the work does, and is given to its constructor."""

    store: Store
    address: str  # of the pages
    wake: Wake  # has the loop call `turn` soon, from any thread


class Work(Protocol[Settings]):
    """Its constructor leaves it whole and each method keeps it so. They may therefore be called in any order."""

    service: Service
    pages: Mapping[str, Page]

    def turn(self) -> list[Record]:
        """With the service's lock held: do what is due, store it, and return the decisions to publish."""

    def reload(self, config: Settings) -> None:
        """Take new settings, or raise `StopwiseError` and change nothing."""

    def unready(self) -> str | None: ...

    def close(self) -> None: ...


class PolicyFiles:
    """The work of `serve`."""

    def __init__(self, config: Config, place: Place) -> None:
        groups = load_groups(config)
        warm_up([group.policy for group in groups], config)
        self.service = Service(config, Ledger(place.store, groups, Clock()))
        self.pages: Mapping[str, Page] = {}

    def turn(self) -> list[Record]:
        return self.service.tend()

    def reload(self, config: Config) -> None:
        groups = load_groups(config)
        with self.service.lock:
            self.service.reload(config, groups)
            self.service.commit()

    def unready(self) -> str | None:
        return None

    def close(self) -> None:
        pass

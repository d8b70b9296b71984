import pytest

from servers import FakePrometheus, Hook
from simulated import Simulation


@pytest.fixture
def source(keep):
    return keep(FakePrometheus())


@pytest.fixture
def hook(keep):
    return keep(Hook())


@pytest.fixture
def monitor(serve, source, hook):
    """Starts a monitor that polls the stand-in ten times a second."""

    def start(*arguments, query="load=node_load1", history="60s", **options):
        times = ["--every", "0.1s", "--offset", "0s", "--history", history]
        budget = ["--false-alarm-every", "100000", "--accept-after", "never"]
        servers = ["--prometheus", source.url, "--query", query, "--webhook", hook.url]
        return serve(*servers, *times, *budget, *arguments, command="monitor", **{"sockets": ()} | options)

    return start


@pytest.fixture
def simulate(keep, tmp_path, shared_proofs):
    """Makes a `Simulation`, which is yet to be started."""
    return lambda folder="", **settings: keep(Simulation(tmp_path / folder, **settings))

import pytest

from running import Daemon
from support import designed


@pytest.fixture(scope="session")
def policy_file(tmp_path_factory):
    """Gives the path of the saved policy of a problem."""
    folder = tmp_path_factory.mktemp("policies")

    def saved(name):
        if not (path := folder / f"{name}.npz").exists():
            designed(name).save(path)
        return path

    return saved


@pytest.fixture
def serve(tmp_path):
    """Starts daemons on free loopback ports, and ends them after the test."""
    daemons = []

    def start(*arguments, state=tmp_path / "state", **options):
        daemons.append(Daemon(tmp_path, arguments, state, **options))
        return daemons[-1].start()

    yield start
    for daemon in daemons:
        daemon.close()

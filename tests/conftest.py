import copy
import functools
import hashlib
import pickle
from contextlib import ExitStack, closing

import pytest

from running import Daemon
from stopwise_design import designer
from stopwise_design.solver import score_table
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


@functools.cache
def remembering(function):
    """A pure function, which this worker then computes only once for the same arguments."""
    results = {}

    def remembered(*arguments):
        key = hashlib.sha256(pickle.dumps(arguments)).digest()
        if key not in results:
            results[key] = function(*arguments)
        return copy.deepcopy(results[key])

    return remembered


@pytest.fixture
def shared_proofs(monkeypatch):
    """For tests that fit and do not examine the certifier: most adaptive fits pose the same few problems to it."""
    for module, name in (designer, "certify_watch"), (score_table, "quiet_time"):
        monkeypatch.setattr(module, name, remembering(getattr(module, name)))


@pytest.fixture
def keep():
    """Closes what it is given after the test."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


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

import pytest

from servers import FakePrometheus
from stopwise_design.designer import design
from support import walk_policy


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder. `serve --check` and `monitor --check` leave this process's signals and imports alone."""
    monkeypatch.chdir(tmp_path)
    for command in ("serve", "monitor"):
        monkeypatch.setattr(f"stopwise.cli.{command}.prepare_process", lambda: None)
    return tmp_path


@pytest.fixture
def walk(here):
    """walk.npz, which decides after three values on one side of 0.5."""
    walk_policy().save(here / "walk.npz")


@pytest.fixture
def source(keep):
    return keep(FakePrometheus(hosts=["a"]))


@pytest.fixture
def coarse_watches(monkeypatch):
    """Tables for change detection get a tenth of their rungs, so that one is designed in well under a second."""
    monkeypatch.setattr("stopwise_design.solver.watch._RUNGS", 15)
    monkeypatch.setattr("stopwise_design.solver.watch._RUNGS_OF_ONE", 120)


@pytest.fixture
def limit_states(monkeypatch):
    """Sets the largest table of the commands that have no flag for it. The real limit takes minutes to reach."""
    return lambda states: monkeypatch.setitem(design.__kwdefaults__, "max_states", states)

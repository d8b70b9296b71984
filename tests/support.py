"""What many tests need: the command line, the real series, and small tables built by hand."""

import doctest
import functools
import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import signal

import stopwise
import stopwise_design
from stopwise.cli.main import main
from stopwise.policy import Encoding, Policy, Table
from stopwise_design import design, load_spec
from stopwise_design.fit.adaptive import fitting as adaptive_fitting
from stopwise_design.fit.adaptive.wishes import Wishes as AdaptiveWishes
from stopwise_design.fit.budget import Budget
from stopwise_design.fit.fixed.fitting import fit
from stopwise_design.fit.fixed.model import Wishes
from stopwise_design.fit.history import Series

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
PROBLEMS = ROOT / "tests" / "problems"
DATA = Path(os.environ.get("STOPWISE_DATA", ROOT.parent / "shared" / "data"))
STOPWISE = [sys.executable, "-m", "stopwise"]


def run(*arguments, timeout=240, **options):
    """Run the real command, and return the finished process with its output as text."""
    command = [*STOPWISE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def call(*arguments, cwd="."):
    """As `run`, but in this process, which saves the seconds that a new one takes to import and load compiled code.

    Use `run` for standard input, the environment and Python's own warnings, and once at least for each command.
    """
    assert arguments[0] not in ("serve", "monitor", "refit"), "it would take over this process's signals or priority"
    return in_process(*arguments, cwd=cwd)


def in_process(*arguments, cwd="."):
    command, stdout, stderr = ["stopwise", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", command),
        chdir(cwd),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(command, ended.value.code, stdout.getvalue(), stderr.getvalue())


def install_release(commit, folder):
    """Returns the environment in which Python finds that version of Stopwise in place of this one."""
    source, installed = folder / "released.zip", folder / "installed"
    subprocess.run(["git", "archive", "--prefix", "released/", "-o", source, commit], cwd=ROOT, check=True)
    pip = [sys.executable, "-m", "pip"]
    subprocess.run([*pip, "install", "-q", "--no-deps", "--target", installed, source], check=True)
    return {"PYTHONPATH": str(installed)}


def series(name):
    """The path of a Numenta Anomaly Benchmark series. Skips the test where the data are absent."""
    path = DATA / "nab" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{path.name} not found: set STOPWISE_DATA to a folder with the NAB series in nab/")
    return path


def walk_policy(down=3, up=3, early_stop=0.0, encoding=None):
    """A walk from 0 that decides `low` at -down and `high` at +up. Values from 0.5 on step up.

    With `early_stop`, it also stops with that probability everywhere in between, except at 0.
    """
    level = np.arange(-down, up + 1)
    size = len(level)
    successor = np.clip(np.arange(size)[:, None] + [-1, 1], 0, size - 1).astype(np.int32)
    stop = np.where(level == 0, 0.0, early_stop)
    stop[[0, -1]] = 1
    table = Table(
        next=successor,
        stop=stop,
        decision=(level > 0).astype(np.int32),
        theta=np.zeros(size, np.int32),
        log_z=np.stack([np.zeros(size), level * np.log(7 / 3)], axis=1),
        start=np.array([down], np.int32),
    )
    masses = np.array([[[0.7, 0.3]], [[0.3, 0.7]]])
    return Policy(table, encoding or Encoding(edges=np.array([0.5])), ("low", "high"), masses, masses, {}, {})


def need(*programs):
    """Skip the test without these programs, unless the environment insists on them."""
    for program in programs:
        if not shutil.which(program):
            (pytest.fail if os.environ.get("STOPWISE_REQUIRE_PROGRAMS") else pytest.skip)(f"{program} is not installed")


def slow(*values):
    """A case of a parametrised test that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(cases, *quick):
    """The values of one parameter, of which `make test` runs only the `quick` ones."""
    assert all(case in cases for case in quick)
    return [case if case in quick else slow(case) for case in cases]


def json_lines(process):
    assert process.returncode == 0, process.stderr
    return [json.loads(line) for line in process.stdout.splitlines()]


def normal(loc, scale=1, **fields):
    return {"law": {"family": "norm", "loc": loc, "scale": scale}, **fields}


def poisson(mu, **fields):
    return {"law": {"family": "poisson", "mu": mu}, **fields}


def bernoulli(p, **fields):
    return {"law": {"family": "bernoulli", "p": p}, **fields}


@functools.cache
def designed(name, gap=0.01):
    """The policy of a file in tests/problems, whatever the machine's speed."""
    return design(load_spec(PROBLEMS / f"{name}.toml"), gap, time_limit=3600)


def check_examples(thing, **names):
    """Run the example in a docstring, with the public names and a test of a coin at hand."""
    spec = load_spec({"hypotheses": {"fair": bernoulli(0.5, max_error=0.01), "loaded": bernoulli(0.9, max_error=0.01)}})
    public = {name: getattr(each, name) for each in (stopwise, stopwise_design) for name in each.__all__}
    names = public | {"spec": spec, "policy": design(spec)} | names
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(thing.__doc__, names, "example", None, 0))
    assert result.attempted and not result.failed


def fitted(history, false_alarm_every="100000", **wishes):
    """The fit and the policy of one array of values, or of a dictionary of `Series`."""
    history = history if isinstance(history, dict) else {"value": Series(np.asarray(history, float), None)}
    found = fit(history, Wishes(**wishes), Budget.parse(false_alarm_every))
    return found, found.policy


def autoregression(random, coefficient, size):
    """AR(1) with unit variance, along the last axis."""
    return signal.lfilter([1], [1, -coefficient], random.normal(0, np.sqrt(1 - coefficient**2), size))


MONDAY = 1772409600.0  # 2 March 2026, 00:00 UTC
DAY = 86400.0


def clock(days, interval=300, start=MONDAY):
    return start + interval * np.arange(round(days * DAY / interval))


def adapted(values, times=None, **wishes):
    """The adaptive fit of one array of values, or of a dictionary of `Series`."""
    history = values if isinstance(values, dict) else {"value": Series(np.asarray(values, float), times)}
    if isinstance(wishes.get("budget"), str):
        wishes["budget"] = Budget.parse(wishes["budget"])
    return adaptive_fitting.fit(history, AdaptiveWishes(**wishes))


def moving_fleet(keys, steps, interval=300, start=MONDAY):
    """An adaptive policy for most of the keys k0, k1, ..., and values [step, key] that follow their history.

    There are daily patterns, counters with resets, passing faults, gauges that stick and levels that stay.
    """
    random, past = np.random.default_rng(0), 3 * 288
    times = start + interval * np.arange(-past, steps)
    values = 100 + 20 * np.sin(times[:, None] / DAY * 2 * np.pi + np.arange(keys))
    values += random.normal(size=values.shape)
    live = values[past:]
    live[steps // 6 : steps // 4] += 30
    live[steps // 2 :, 1::4] -= 40
    live[steps // 2 :, 2::4] = live[steps // 2, 2::4]
    values[:, 3::4] = np.cumsum(values[:, 3::4].round(), axis=0) % 50_000
    history = {f"k{key}": Series(values[:past, key].copy(), times[:past]) for key in range(keys - 2)}
    return adapted(history, accept_after=30, timezone="Europe/Berlin").policy, times[past:], live

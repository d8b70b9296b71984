"""The commands as a user meets them."""

import base64
import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from stopwise import Policy
from stopwise.terminal.bounds import at_least, at_most
from stopwise_design import design, load_spec
from support import PROBLEMS, bernoulli, call, designed, json_lines, run


@pytest.mark.slow
def test_design_inspect_and_certify_agree(tmp_path):
    (made,) = json_lines(run("design", PROBLEMS / "rds_cpu.toml", "-o", tmp_path / "p.npz", "--json"))
    assert {"errors", "run_length", "run_lengths", "objective", "lower_bound", "gap", "states", "error_costs"} <= set(
        made
    )
    assert [made] == json_lines(run("inspect", tmp_path / "p.npz", "--json"))
    assert json_lines(run("certify", tmp_path / "p.npz", "--json")) == [made | {"lower_bound_rechecked": True}]
    shown = call("inspect", tmp_path / "p.npz").stdout
    assert all(
        words in shown for words in ("outliers at the rate 0.05", "of the optimum", "Wald's SPRT", "false alarms every")
    )


def test_certify_exposes_a_certificate_that_flatters(tmp_path):
    policy = designed("rds_cpu")
    fields = {name: value for name, value in vars(policy).items() if name != "hash"}
    Policy(**fields | {"certificate": policy.certificate | {"errors": {"normal": 1e-7, "high": 0.001}}}).save(
        tmp_path / "p.npz"
    )
    result = call("certify", tmp_path / "p.npz")
    assert result.returncode == 1 and "errors.normal" in result.stderr


def test_simulate_and_curve(policy_file):
    path = policy_file("bernoulli_kw")
    assert json_lines(call("simulate", path, "--runs", 200, "--json"))[0]["scenarios"]
    assert len(json_lines(call("curve", path, "--vary", "p=0.2,0.8", "--json"))[0]["points"]) == 2


def test_printed_bounds_are_rounded_the_safe_way():
    assert (at_most(0.012301, 3), at_least(0.012399, 3), at_most(0.01), at_least(108_999.9)) == (
        "0.0124",
        "0.0123",
        "0.01",
        "108,900",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["design", "absent.toml", "-o", "p.npz"], "absent.toml: cannot be read"),
        (["design", PROBLEMS / "rds_cpu.toml", "-o", "absent/p.npz"], "its folder does not exist"),
        (["design", PROBLEMS / "rds_cpu.toml", "-o", "p.npz", "--gap", "nan"], "--gap"),
        (["inspect", PROBLEMS / "rds_cpu.toml"], "not a sound policy file"),
        (["fit", "data.csv", "-o", "data.csv"], "is also the input"),
        (["decisions", "--state", "."], "holds no stored state"),
        (["send", "data.csv", "--to", "nowhere"], "tcp://HOST:PORT"),
        (["serve"], "no policy to serve"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(tmp_path, arguments, message):
    (tmp_path / "data.csv").write_text("1\n")
    result = (run if arguments == ["serve"] else call)(*arguments, cwd=tmp_path)
    assert (
        (result.returncode, result.stdout) == (2, "") and message in result.stderr and "Traceback" not in result.stderr
    )
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.slow
def test_the_demo_catches_its_fault():
    (shown,) = json_lines(run("demo", "--json"))
    assert [(d["key"], d["decision"]) for d in shown["decisions"]] == [("server-7", "high"), ("server-7", "normal")]
    assert 'stopwise_observations_total{policy="load"} 50000.0' in shown["metrics"]
    assert shown["certificate"]["about"] == "scores"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.images += [
            base64.b64decode(value.removeprefix("data:image/png;base64,"))
            for name, value in attributes
            if name in ("src", "href")
        ]

    def handle_data(self, data):
        self.text += data


def test_names_from_files_stay_text_in_the_report(tmp_path):
    name, key = "<script>alert(1)</script> $\\frac{$", "<iframe src=x> {{ 7*7 }} $^$"
    design(load_spec({"hypotheses": {"_a": bernoulli(0.2, error_cost=50), name: bernoulli(0.8, error_cost=50)}})).save(
        tmp_path / "p.npz"
    )
    (tmp_path / "data.jsonl").write_text((json.dumps({"key": key, "value": 1}) + "\n") * 20)
    assert call("report", tmp_path / "p.npz", tmp_path / "data.jsonl", "-o", tmp_path / "r.html").returncode == 0
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "iframe", "link"} and name in page.text and key in page.text
    assert len(page.images) == 7 and all(image.startswith(b"\x89PNG") for image in page.images)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["bernoulli_any_process", "bernoulli_kw", "bernoulli_three", "binomial_ar1", "watch_shift"]
)
def test_every_kind_of_policy_can_be_shown(policy_file, tmp_path, name):
    (tmp_path / "data.csv").write_text("\n".join(map(str, np.random.default_rng(0).integers(0, 2, 300))))
    result = run("report", policy_file(name), tmp_path / "data.csv", "-o", tmp_path / "r.html")
    assert result.returncode == 0 and len(Page(tmp_path / "r.html").images) >= 5, result.stderr
    assert re.search(r"at most", call("inspect", policy_file(name)).stdout)
    assert json_lines(run("simulate", policy_file(name), "--runs", 200, "--json"))[0]["scenarios"]


BESIDE_A_THREAD = """
import threading
import numpy
from stopwise.cli.main import run

def work():
    while True:
        numpy.unique(numpy.arange(3000))

threading.Thread(target=work, daemon=True).start()
run()
"""


@pytest.mark.parametrize(("argument", "status", "printed"), [("--help", 0, "canary"), ("replay", 2, "")])
def test_a_busy_thread_does_not_change_the_exit_status(argument, status, printed):
    done = subprocess.run([sys.executable, "-c", BESIDE_A_THREAD, argument], capture_output=True, text=True, timeout=60)
    assert done.returncode == status and printed in done.stdout

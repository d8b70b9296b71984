"""The advice of `fit`."""

import json
from pathlib import Path

import numpy as np
import pytest

from advising import advice, refused, warned, works, write_columns
from support import DAY, MONDAY

ROWS = 400
TIMES = MONDAY + 300 * np.arange(ROWS)
WEEKS = MONDAY + 300 * np.arange(4032)
FIT = "fit -o spec.toml"
FIXED = "--model fixed --false-alarm-every 1000"
slow = pytest.mark.slow


def noise(rows=ROWS, seed=0):
    return 100 + np.random.default_rng(seed).normal(size=rows)


@pytest.fixture(autouse=True)
def files(here, coarse_watches):
    write_columns("timed.csv", time=TIMES, load=noise())
    write_columns("bare.csv", load=noise())
    write_columns("fleet.csv", time=TIMES, a=noise(), b=noise(seed=1), c=noise(seed=2))
    write_columns("ticks.csv", tick=np.arange(ROWS), load=noise())
    write_columns("flat.csv", load=np.arange(ROWS) % 50 // 49)


ERRORS = [
    ("bare.csv --false-alarm-every 14d", advice("a duration needs times"), ["bare.csv --false-alarm-every 4000"]),
    ("bare.csv --false-alarm-every 3M", "--false-alarm-every: '3M' may mean", ["timed.csv --false-alarm-every 3mo"]),
    (
        "timed.csv --false-alarm-every 1m",
        advice("Choose from 2 to 1e10"),
        ["timed.csv --false-alarm-every 2", "timed.csv --false-alarm-every 1e10"],
    ),
    (
        "ticks.csv --value-column load --exclude 10..20",
        advice("so --exclude has nothing to go by"),
        ["ticks.csv --value-column load --exclude 10..20 --time-column tick", "ticks.csv --value-column load"],
    ),
    pytest.param(
        "timed.csv --shift 3 --direction up",
        "--direction is for the adaptive model, and --shift is not",
        ["timed.csv --shift 3", "timed.csv --direction up"],
        marks=slow,
    ),
    ("timed.csv --model adaptive --shift 3", advice(" model, and "), ["timed.csv --model adaptive"]),
    pytest.param(
        f"flat.csv {FIXED} --spread", advice("no spread to watch. Leave out"), [f"flat.csv {FIXED}"], marks=slow
    ),
]


@pytest.mark.parametrize(("mistake", "words", "remedies"), ERRORS)
def test_each_remedy_for_an_error_works(mistake, words, remedies):
    refused(f"{FIT} {mistake}", words)
    for remedy in remedies:
        works(f"{FIT} {remedy}")


@pytest.mark.parametrize(
    ("flag", "mistake", "example"),
    [
        ("--false-alarm-every", "soon", r"as in (\w+)"),
        ("--min-change", "big", r"Write it as (\d+)"),
        ("--min-change", "big", r" or (\d+%)"),
        ("--accept-after", "soon", r"as in (\w+)"),
        ("--accept-after", "soon", r"observations, or (\w+)"),
        ("--days-off", "someday", r"written as (\w+)"),
        ("--exclude", "2026-03-05..2026-03-01", r"Write it as (\S+)\.\n"),
    ],
)
def test_the_example_of_a_value_is_taken(flag, mistake, example):
    value = refused(f"{FIT} timed.csv {flag} {mistake}", flag).value(example)
    works(f"{FIT} timed.csv {flag} {value}")


def test_the_greatest_budget_allows_for_the_series_that_share_it():
    line = f"{FIT} fleet.csv --per fleet --false-alarm-every"
    most = refused(f"{line} 1e10", advice("series that share it. Choose at most")).value(r"at most (\d+)")
    works(f"{line} {most}")
    refused(f"{line} 1e10 --model fixed", f"Choose at most {most}.")


@slow
@pytest.mark.parametrize(("factor", "takes_fixed"), [(1e40, True), (1e200, False)])
def test_huge_values_can_be_fitted_as_told(factor, takes_fixed):
    write_columns("huge.csv", load=factor * noise())
    outcome = refused(f"{FIT} huge.csv", "has values beyond 1e30")
    assert (advice("scale the series, or use --model fixed") in outcome.err) == takes_fixed
    if takes_fixed:
        works(f"{FIT} huge.csv {FIXED}")
    write_columns("huge.csv", load=factor * noise() / factor)
    works(f"{FIT} huge.csv")


def test_an_exclusion_bites_with_the_right_times_or_zone():
    words = advice("--exclude left nothing out")
    write_columns("short.csv", time=TIMES[:100], load=noise(100))
    line = f"{FIT} short.csv --exclude"
    warned(f"{line} 2026-03-02T09:00..2026-03-02T10:00", words)
    works(f"{line} 2026-03-02T00:00..2026-03-02T01:00", without=words)
    works(f"{line} 2026-03-02T09:00..2026-03-02T10:00 --timezone Asia/Tokyo", without=words)


def test_a_daily_pattern_takes_its_zone():
    times = MONDAY + 1800 * np.arange(ROWS)
    write_columns("daily.csv", time=times, load=noise() + 20 * np.sin(2 * np.pi * times / DAY))
    words = advice("name their zone with --timezone")
    warned(f"{FIT} daily.csv", words)
    works(f"{FIT} daily.csv --timezone Europe/Paris", without=words)
    assert "Europe/Paris" in Path("spec.toml").read_text()


def test_the_next_step_can_be_pasted():
    outcome = warned("fit timed.csv -o 'my spec.toml'", advice("Next: stopwise design"))
    works(outcome.value(r"Next: stopwise (.*)"))
    works("replay policy.npz timed.csv")


def test_another_output_spares_the_input():
    refused("fit timed.csv -o timed.csv", advice("Choose another name for -o"))
    works("fit timed.csv -o other.toml")


def restless(seed=0):
    """It has eight small excursions."""
    values = noise(len(WEEKS), seed)
    for first in range(1000, 1800, 100):
        values[first : first + 30] += 7.5
    return values


@slow
@pytest.mark.parametrize(("keys", "more"), [("a", ""), ("ab", ""), ("ab", "--per fleet --false-alarm-every 7d")])
def test_a_quieter_setting_raises_the_alarms_that_it_promised(keys, more):
    write_columns("restless.csv", time=WEEKS, **{key: restless(seed) for seed, key in enumerate(keys)})
    line = f"{FIT} restless.csv {more}"
    outcome = warned(line, advice(" would have raised "))
    for flag in ("--false-alarm-every", "--min-change"):
        setting = outcome.value(rf"({flag} \S+) would")
        left = outcome.value(rf"{setting} would have raised (\d+)")
        assert len(json.loads(works(f"{line} {setting} --json").out)["alarms"]) == int(left)


@slow
@pytest.mark.parametrize(
    ("model", "words"),
    [("", advice("more series, which --json lists")), (FIXED, advice("more keys, which --json lists"))],
)
def test_json_lists_what_was_left_out(model, words):
    keys = [f"k{number}" for number in range(14)]
    write_columns("many.csv", time=WEEKS, **{key: restless(seed) for seed, key in enumerate(keys)})
    outcome = warned(f"{FIT} many.csv {model}", advice(", which --json lists"))
    assert words in outcome.err and "and 2 more series, which --json lists" in outcome.out
    listed = json.loads(works(f"{FIT} many.csv {model} --json").out)
    assert set(listed["baselines"]) == set(keys)
    assert len(listed["warnings"]) == 10 + int(outcome.value(rf"(?:with|for) (\d+) {words}"))
    if not model:
        assert len(listed["alarms"]) == 12 + int(outcome.value(r"and (\d+) more alarms"))


@slow
def test_a_fixed_model_that_alarms_is_calmed():
    values = noise(1000)
    values[900:930] += 4
    write_columns("step.csv", load=values)
    words = "fit on a calm stretch; if not, " + advice("raise --shift")
    warned(f"{FIT} step.csv {FIXED}", words)
    works(f"{FIT} step.csv {FIXED} --shift 12", without=words)
    write_columns("calm.csv", load=values[:900])
    works(f"{FIT} calm.csv --model fixed --false-alarm-every 1e5", without=words)


@slow
def test_an_alarm_about_the_spread_names_that_flag():
    values = noise(1000)
    values[900:] = 100 + 3 * (values[900:] - 100)
    write_columns("wide.csv", load=values)
    warned(f"{FIT} wide.csv {FIXED} --shift 12 --tolerance 0 --spread 2", "if not, " + advice("leave out --spread"))
    works(f"{FIT} wide.csv {FIXED} --shift 12 --tolerance 0", without="if not,")


@slow
def test_more_outliers_are_allowed_for():
    values = noise(1000)
    values[700::10] += 50
    write_columns("spiky.csv", load=values)
    words = advice("raise --outliers")
    warned(f"{FIT} spiky.csv {FIXED}", words)
    works(f"{FIT} spiky.csv {FIXED} --outliers 0.1", without="are outliers")


@slow
def test_more_outliers_than_the_flag_takes_are_not_sent_to_it():
    values = noise(1000)
    values[700::5] += 50
    values[702::5] -= 50
    write_columns("spiky.csv", load=values)
    assert "--outliers" not in warned(f"{FIT} spiky.csv {FIXED}", "more than any model allows").err


@slow
def test_a_table_that_is_too_large_names_the_flags_of_fit(limit_states):
    limit_states(3600)
    line = f"{FIT} bare.csv {FIXED}"
    for mistake, words in (
        ("--shift 3 --spread", advice("Leave out --spread")),
        ("--shift 0.1", advice("Raise --shift")),
    ):
        assert "--max-states" not in refused(f"{line} {mistake}", f"its table would be too large. {words}").err
    works(f"{line} --shift 3")

"""From history to alarms, through `fit`, `design` and the real detector."""

import numpy as np
import pytest

from stopwise import Detector, InputError
from stopwise.readers.files import read
from stopwise.readers.reading import Options, Remarks
from stopwise_design.fit.history import Series, gather
from support import autoregression, fitted, series

CHRISTMAS = ("low", 8480, 8600), ("normal", 8600, 8720)
SNOWSTORM = ("low", 10060, 10120), ("normal", 10120, 10250)


def changes(policy, values, times=None, key="k"):
    return [(d.decision, d.position - 1) for d in Detector(policy).update_many(key, values, times)]


def real(name, rows):
    whole = gather(read(str(series(name)), Options(), Remarks()))[0]["value"]
    found, policy = fitted({"value": whole.first(rows)})
    return found, changes(policy, whole.values, whole.times)


def assert_within(alarms, expected):
    for (decision, row), (wanted, first, end) in zip(alarms, expected, strict=True):
        assert decision == wanted and first <= row < end


# The ranges are model-labelled, from plots of the series. Every decision must be one of these.
@pytest.mark.parametrize(
    ("name", "rows", "expected"),
    [
        ("rds_cpu_utilization_cc0c53", 1500, [("high", 3080, 3100)]),
        ("ec2_cpu_utilization_825cc2", 800, [("low", 1768, 1788), ("normal", 1897, 1950)]),
        ("ec2_cpu_utilization_5f5533", 700, [("low", 2930, 3100)]),
        ("ec2_cpu_utilization_c6585a", 2000, []),
        ("art_daily_jumpsup", 2016, [("high", 2988, 3008), ("normal", 3096, 3150)]),
        ("art_flatline", 2000, []),
        ("elb_request_count_8c0756", 2000, []),
    ],
)
@pytest.mark.slow
def test_real_series(name, rows, expected):
    found, alarms = real(name, rows)
    assert not found.objections
    assert_within(alarms, expected)


@pytest.mark.slow
def test_a_history_that_ends_on_a_holiday_is_doubted_and_still_serves():
    found, alarms = real("nyc_taxi", 3000)  # which is Labor Day
    assert "the held-out part raises" in found.objections["value"][0]
    assert_within(alarms, [*CHRISTMAS, *SNOWSTORM])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "changed", "drop", "most"),
    [("ec2_network_in_257a54", 800, 1640, 1765, 7), ("grok_asg_anomaly", 600, 1020, 3753, 29)],
)
def test_series_that_change_for_good_keep_alarming(name, rows, changed, drop, most):
    """That is the fixed model's limit. `most` is what it raises today, and keeps it from getting worse."""
    raised = [(decision, row) for decision, row in real(name, rows)[1] if decision != "normal"]
    assert raised[0][1] >= changed and len(raised) <= most
    assert drop <= next(row for decision, row in raised if decision == "low") < drop + 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "warning"),
    [("ec2_network_in_5abac7", 1500, "outliers"), ("machine_temperature_system_failure", 2000, "random walk")],
)
def test_series_that_do_not_suit_the_model_are_warned_of(name, rows, warning):
    assert warning in " ".join(real(name, rows)[0].warnings())


def spiked(random, values, size):
    return values + size * (random.random(values.shape) < 0.02)


KINDS = {
    "clean": lambda r, n: r.normal(50, 4, n),
    "outliers": lambda r, n: spiked(r, r.normal(size=n), 10),
    "correlated": lambda r, n: autoregression(r, 0.8, n),
    "correlated with spikes": lambda r, n: spiked(r, autoregression(r, 0.8, n), 10),
    "correlated with small spikes": lambda r, n: spiked(r, autoregression(r, 0.8, n), 2.5),
    "alternating with spikes": lambda r, n: spiked(r, autoregression(r, -0.6, n), 10),
    "latencies": lambda r, n: r.lognormal(3, 0.8, n),
    "counts": lambda r, n: r.poisson(3, n) * 1.0,
    "rare counts": lambda r, n: r.poisson(0.2, n) * 1.0,
    "ones and zeros": lambda r, n: (r.random(n) < 0.45) * 1.0,
    "bursts": lambda r, n: (autoregression(r, 0.9, n) > 1.5) * 1.0,
    "quantised": lambda r, n: np.round(r.normal(20, 1.2, n)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [None, pytest.param(1.0, marks=pytest.mark.slow)])
def test_the_promised_interval_holds_and_a_fault_is_caught(kind, shift):
    random = np.random.default_rng(1)
    history = KINDS[kind](random, 3000)
    _, policy = fitted(history, "5000", shift=shift)
    alarms = [name for name, _ in changes(policy, KINDS[kind](random, 1_000_000)) if name != "normal"]
    assert len(alarms) <= 1_000_000 / 5000
    fault = KINDS[kind](random, 600) + 5 * history.std()
    assert changes(policy, fault)[0][0] == "high"


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.slow
def test_steady_errors_after_nothing_but_zeros(share):
    random = np.random.default_rng(0)
    errors = (random.random(500) < share) * random.integers(1, 4, 500) * 1e-3
    found = changes(fitted(np.zeros(1000))[1], np.r_[np.zeros(500), 7, np.zeros(499), errors, np.zeros(1000)])
    assert [name for name, _ in found] == ["high", "normal"] and 1000 <= found[0][1] < 1000 + 12 / share


def daily(random, days):
    times = 1.7e9 + 600 * np.arange(144 * days)
    return Series((10 + 6 * np.sin(times / 86400 * 2 * np.pi)) * random.lognormal(0, 0.1, len(times)), times)


@pytest.mark.slow
def test_units_do_not_matter():
    whole = daily(np.random.default_rng(2), 12)
    whole.values[1500:1600] *= 1.6
    found = []
    for factor, offset in ((1, 0), (1e-9, 0), (1.8e6, 32e6)):
        values = whole.values * factor + offset
        fit, policy = fitted({"x": Series(values, whole.times).first(1200)})
        found.append(changes(policy, values, whole.times))
        assert fit.document["baseline"]["period"] == 86400 and "spreads" in fit.document["baseline"]
    assert found[0] == found[1] == found[2] and [name for name, _ in found[0]] == ["high", "normal"]


@pytest.mark.slow
def test_a_weekly_pattern():
    whole = daily(np.random.default_rng(3), 42)
    whole.values[whole.times // 86400 % 7 < 2] *= 0.4
    fit, policy = fitted({"x": whole.first(144 * 28)}, "1y")
    assert fit.document["baseline"]["period"] == 7 * 86400 and fit.document["watch"]["false_alarm_every"] == 52596
    assert not changes(policy, whole.values, whole.times)


@pytest.mark.slow
def test_a_change_of_spread_on_request():
    random = np.random.default_rng(4)
    policy = fitted(random.normal(size=2000), spread=3.0)[1]
    assert [name for name, _ in changes(policy, random.normal(size=3000) * np.repeat([1, 4, 1], 1000))] == [
        "spread",
        "normal",
    ]


@pytest.fixture(scope="module")
def fleet():
    random = np.random.default_rng(5)
    history = {"small": (1, 0.01), 'large "\n': (1e6, 5e3), "brief": (5, 1)}
    return fitted(
        {key: Series(random.normal(*law, 20 if key == "brief" else 1500), None) for key, law in history.items()}
    )[1]


@pytest.mark.slow
def test_each_key_of_a_fleet_has_its_own_baseline(fleet):
    noise = np.random.default_rng(6).normal(size=400) + np.repeat([0, 4], 200)
    for key, values in (("small", 1 + 0.01 * noise), ('large "\n', 1e6 + 5e3 * noise)):
        ((name, row),) = changes(fleet, values, key=key)
        assert name == "high" and 200 <= row < 215


@pytest.mark.slow
@pytest.mark.parametrize("coefficient", [0, 0.6])
def test_a_new_key_warms_up_visibly_and_is_then_watched(fleet, coefficient):
    values = 300 + 7 * autoregression(np.random.default_rng(7), coefficient, (200, 2000))
    values[::2, 0], values[:, 1900:] = 1e9, values[:, 1900:] - 7 * 6 * np.sqrt((1 + coefficient) / (1 - coefficient))
    detector = Detector(fleet)
    detector.update_many("0", values[0, :150])
    assert detector.status("0")["warm_up_left"] == 50 and detector.counts["warming_up"] == 150
    found = Detector(fleet).update_many(np.arange(200).repeat(2000), values.ravel())
    assert sum(d.position <= 1900 and d.decision != "normal" for d in found) <= 200 * 1700 / 100_000
    assert len({d.key for d in found if d.position > 1900 and d.decision == "low"}) == 200


@pytest.mark.parametrize("level", [2.0, None])
def test_accepting_a_new_level(fleet, level):
    values, detector = np.random.default_rng(8).normal(2, 0.01, 1000), Detector(fleet)
    assert detector.update_many("small", values[:50])[0].decision == "high"
    detector.accept("small", level)
    assert not detector.update_many("small", values[50:])
    assert detector.update_many("small", values[:50] - 1)[0].decision == "low"


@pytest.mark.slow
def test_a_history_that_changes_is_not_trusted():
    fit, _ = fitted(np.random.default_rng(9).normal(size=2000) + np.repeat([0, 6], [1600, 400]))
    assert "held-out part raises" in fit.warnings()[0] and "# Do not trust" in fit.text


@pytest.mark.parametrize(
    ("values", "every", "message"),
    [(20, "1000", "needs 50"), (100, "30d", "needs times"), (100, "soon", "not a duration")],
)
def test_refusals(values, every, message):
    with pytest.raises(InputError, match=message):
        fitted(np.arange(values), every)

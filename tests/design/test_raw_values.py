"""From raw values to decisions: data drawn as a spec describes them must keep its certificate in the real detector."""

import itertools

import numpy as np
import pytest
from scipy import signal, stats

from stopwise import Detector
from stopwise_design import certify, design, load_spec
from support import slow

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")

KEYS, LENGTH = 3000, 150
ERRORS = 4.5  # standard errors allowed
PRICES = [4.99, 9.5, 19.5, 49.99, 99.95]


def named(family, **parameters):
    return {"law": {"family": family, **parameters}}, getattr(stats, family)(**parameters).rvs


def listed(masses):
    law = stats.rv_discrete(values=(PRICES, masses))()
    return {"law": law}, lambda size, random_state: random_state.choice(PRICES, size, p=masses)


def jumping(share):
    """Uniform on 0 to 2, but for an atom at 1."""
    law = {"cdf": lambda x: (1 - share) * x / 2 + share * (x >= 1), "support": [0, 2]}
    return {"law": law}, lambda size, random_state: np.where(
        random_state.random(size) < share, 1, random_state.uniform(0, 2, size)
    )


def union(kind, *members):
    def draw(size, random_state):
        picks = random_state.integers(len(members), size=size if kind == "any_of" else (size[0], 1))
        return np.choose(picks, [each(size=size, random_state=random_state) for _, each in members])

    return {kind: [laws for laws, _ in members]}, draw


def widened(member, drawn=None, **fields):
    return member[0] | fields, (drawn or member)[1]


def with_outliers(member, value):
    def draw(size, random_state):
        return np.where(random_state.random(size) < 0.03, value, member[1](size=size, random_state=random_state))

    return member[0] | {"contamination": 0.03}, draw


# Each is the laws of two hypotheses with a way to draw from them, and what else the spec needs.
LAWS = {
    "normal": lambda: (named("norm", loc=0), named("norm", loc=1), {}),
    "far apart": lambda: (named("norm", loc=10), named("norm", loc=15), {}),
    "counts": lambda: (named("poisson", mu=2), named("poisson", mu=4), {}),
    "counts on edges": lambda: (named("poisson", mu=2), named("poisson", mu=4), {"edges": [1, 2, 3, 4, 5, 7]}),
    "tenths": lambda: (
        *(
            (
                {"law": stats.binom(4, p, loc=0.1)},
                lambda size, random_state, p=p: random_state.binomial(4, p, size) + 0.1,
            )
            for p in (0.3, 0.6)
        ),
        {"edges": [1.1, 2.1, 3.1, 4.1]},
    ),
    "listed atoms": lambda: (listed([0.3, 0.3, 0.2, 0.1, 0.1]), listed([0.1, 0.1, 0.2, 0.3, 0.3]), {}),
    "a jump": lambda: (jumping(0.1), jumping(0.6), {"edges": [0.5, 1, 1.01]}),
    "outliers": lambda: (with_outliers(named("laplace"), 50), with_outliers(named("laplace", loc=1.5), -50), {}),
    "shifts": lambda: (
        widened(named("norm", loc=-0.2), named("norm", loc=0), shift=[-np.inf, 0.2]),
        widened(named("norm", loc=1.5), shift=[0, np.inf]),
        {"bins": 10},
    ),
    "ranges": lambda: (
        widened(named("poisson", mu=3), law={"family": "poisson", "mu": [0, 3]}),
        widened(named("poisson", mu=6), law={"family": "poisson", "mu": [6, np.inf]}),
        {},
    ),
    "any_of": lambda: (named("norm"), union("any_of", named("norm", loc=1.2), named("norm", loc=2)), {"bins": 10}),
    "one_of": lambda: (named("norm"), union("one_of", named("norm", loc=-1.5), named("norm", loc=1.5)), {"bins": 10}),
}


def filtered(numerator, denominator):
    return lambda values: signal.lfilter(numerator, denominator, values)


def under_baseline(values):
    r = signal.lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], values)
    return 100 + np.array([0, 30])[np.arange(1, LENGTH + 1) % 2] + 20 * np.expm1(0.9 * r) / 0.9


SEASONS = {"period": 2, "levels": [0, 30], "interval": 1}
# Each is its part of the spec, and the way from the laws' values to raw ones.
MEMORIES = {
    "none": ({}, lambda values: values),
    "previous": ({"memory": {"kind": "previous"}}, lambda values: values),
    "ar": (
        {"memory": {"kind": "ar", "coefficients": [0.9]}},
        lambda v: filtered([1], [1, -0.9])(v) + 100 * 0.9 ** np.arange(LENGTH),
    ),
    "ar from a start": (
        {"memory": {"kind": "ar", "coefficients": [0.6, -0.3], "initial": 0}},
        filtered([1], [1, -0.6, 0.3]),
    ),
    "ewma": ({"memory": {"kind": "ewma", "decay": 0.3}}, filtered([1, -0.3], [1, -0.6])),
    "scaled": ({"baseline": {"level": 0.7, "scale": 0.3}}, lambda values: 0.7 + 0.3 * values),
    "baseline": ({"baseline": {"level": 100, "scale": 20, "skew": 0.9, "correlation": 0.8, **SEASONS}}, under_baseline),
}
MODES = "test", "watch", "clocked", "against"


def suits(laws, memory, mode):
    """Residuals need edges. A correlated baseline is certified only while innovations are too small to be spikes."""
    if memory == "previous":
        return laws in ("counts on edges", "tenths", "listed atoms")
    if memory == "baseline":
        return laws == "normal"
    return memory == "none" or laws != "listed atoms"


QUICK = [
    ("listed atoms", "none", "test"),
    ("far apart", "ar", "watch"),
    ("normal", "baseline", "watch"),
]
LONGER = [
    ("counts on edges", "scaled", "test"),
    ("a jump", "none", "watch"),
    ("ranges", "none", "clocked"),
    ("tenths", "previous", "against"),
]
ALL = [case for case in itertools.product(LAWS, MEMORIES, MODES) if suits(*case) and case not in QUICK + LONGER]
SAMPLED = [ALL[index] for index in np.random.default_rng(0).choice(len(ALL), 30, replace=False)]


def firsts(policy, values, wanted=None):
    """Each key's first decision, or first of one name."""
    found = Detector(policy, seed=1).update_many(np.arange(KEYS).repeat(LENGTH), values.ravel())
    return list({d.key: d for d in reversed(list(found)) if wanted in (None, d.decision)}.values())


def at_most(sample, bound):
    return np.mean(sample) <= bound + ERRORS * np.sqrt(max(np.var(sample), min(bound, 1) / 2) / len(sample))


def check_tests(policy, certificate, raw):
    for name, values in raw.items():
        found = firsts(policy, values)
        assert len(found) >= 0.99 * KEYS
        assert at_most([d.decision != name for d in found], certificate["errors"][name])
        assert at_most([d.observations for d in found], certificate["run_lengths"][name]["worst"])
        assert max(d.observations for d in found) <= certificate.get("max_observations", LENGTH)
        assert not any(d.observations % certificate.get("look_every", 1) for d in found)


def check_watch(policy, certificate, raw):
    caught = firsts(policy, raw["b"], "b")
    assert len(caught) >= 0.99 * KEYS
    assert at_most([d.position - policy.encoding.priming for d in caught], certificate["delays"]["b"]["worst"])
    calm = firsts(policy, raw["a"])
    assert all(d.decision == "b" for d in calm)
    watched = sum(d.position for d in calm) + (KEYS - len(calm)) * LENGTH
    expected = watched / certificate["false_alarm_every"]
    assert len(calm) <= expected + ERRORS * np.sqrt(expected)


@pytest.mark.parametrize(("laws", "memory", "mode"), QUICK + [slow(*case) for case in LONGER + SAMPLED])
def test_raw_values_keep_the_certificate(laws, memory, mode):
    *members, observation = LAWS[laws]()
    section, to_raw = MEMORIES[memory]
    criterion = {} if mode == "watch" else {"max_error": 0.03}
    hypotheses = {name: given | criterion for name, (given, _) in zip("ab", members, strict=True)}
    spec = {"hypotheses": hypotheses, "observation": observation} | section
    if mode == "watch":
        spec["watch"] = {"normal": "a", "false_alarm_every": 300}
    if mode == "clocked":
        spec["stopping"] = {"max_observations": 62, "look_every": 4}
    policy = design(load_spec(spec), 0.1, max_states=50_000)
    certificate = policy.certificate
    if mode == "against":  # the data come the other way round from what the policy expects
        members.reverse()
        swapped = {"hypotheses": dict(zip("ba", hypotheses.values(), strict=True))}
        certificate = certify(policy, load_spec(spec | swapped))
    random = np.random.default_rng(1)
    raw = {
        name: to_raw(draw(size=(KEYS, LENGTH), random_state=random))
        for name, (_, draw) in zip("ab", members, strict=True)
    }
    (check_watch if mode == "watch" else check_tests)(policy, certificate, raw)

import numpy as np
import pytest

import naive
from stopwise import Detector, InputError
from stopwise.engine.keys import KeyIndex
from stopwise.policy import Encoding
from support import designed, walk_policy


@pytest.mark.parametrize("name", ["rds_cpu", "watch_shift"])
def test_interleaved_keys_follow_the_policy_file(policy_file, name):
    random, arrays = np.random.default_rng(0), dict(np.load(policy_file(name), allow_pickle=False))
    keys = random.choice(["a", "b", "\u00e9\0", ""], 6000).tolist()
    values = np.where(
        random.random(6000) < 0.1, random.choice(arrays["edges"], 6000), random.normal(arrays["edges"].mean(), 1, 6000)
    )
    values += 1.5 * np.sin(np.arange(6000) / 300)
    together = Detector(designed(name)).update_many(keys, values)
    single = Detector(designed(name))
    assert [d for pair in zip(keys, values, strict=True) if (d := single.update(*pair))] == together
    for key in set(keys):
        symbols = [(arrays["edges"] <= value).sum() for own, value in zip(keys, values, strict=True) if own == key]
        expected = [(at, designed(name).hypotheses[k], taken) for at, k, taken in naive.decisions(arrays, symbols)]
        assert [(d.position, d.decision, d.observations) for d in together if d.key == key] == expected != []


@pytest.mark.parametrize("bad", [None, float("nan"), float("inf"), -np.inf, "1", b"1", [1], {}, 10**400])
def test_a_bad_value_is_counted_and_touches_nothing(bad):
    detector = Detector(walk_policy())
    found = detector.update_many(["a", "a", "new", "a", "a"], [1, bad, bad, True, 1.0], [1, 2, 3, 4, 5])
    assert [(d.position, d.time) for d in found] == [(3, 5.0)]
    assert detector.counts["not_finite"] == 2 and detector.status("new") is None


@pytest.mark.parametrize(("letters", "outside"), [((5, -1), 2), (("down", "up"), "sideways")])
def test_symbols_outside_the_alphabet(letters, outside):
    detector = Detector(walk_policy(encoding=Encoding(values=letters)))
    found = detector.update_many("k", [letters[1], outside, None, letters[1], letters[1]])
    assert [(d.decision, d.position) for d in found] == [("high", 3)]
    assert (detector.counts["outside_alphabet"], detector.counts["not_finite"]) == (1, 1)


def test_draws_depend_on_seed_key_and_position_alone():
    policy, values = walk_policy(9, 9, early_stop=0.25), np.tile([1, 1, 0], 3000)

    def positions(key, seed=0, others=()):
        detector = Detector(policy, seed)
        detector.update_many(list(others), [1] * len(others))
        return [d.position for part in np.array_split(values, 1 + len(others)) for d in detector.update_many(key, part)]

    assert positions("a") == positions("a", others="xyz")
    assert positions("b") != positions("a") != positions("a", seed=1)
    firsts = Detector(policy).update_many(np.arange(40_000), np.ones(40_000))
    assert len(firsts) == pytest.approx(10_000, abs=4 * 87)


def test_all_forms_of_keys_are_the_same_keys():
    detector = Detector(walk_policy(1, 4))
    for keys in (["7", "-2"], np.array([7, -2]), np.array(["7", "-2"])):
        assert not detector.update_many(keys, np.ones(2, np.float32))
    assert [d.key for d in detector.update_many(np.array([7, 8]), np.ones(4)[::2])] == ["7"]


@pytest.mark.parametrize(
    ("keys", "values"), [(["a"], [1, 2]), ([None], [1]), (["\ud800"], [1]), ("a", np.ones((2, 2)))]
)
def test_a_bad_batch_is_refused_whole(keys, values):
    detector = Detector(walk_policy())
    with pytest.raises(InputError):
        detector.update_many(keys, values)
    assert detector.counts["accepted"] == 0


def test_irregular_times_are_counted_and_taken_in_order():
    detector = Detector(walk_policy(9, 9))
    detector.update_many("k", np.ones(8), [0, 10, 20, 20, 5, 15, 55, 65])
    assert [detector.counts[name] for name in ("accepted", "gaps", "repeated_times", "steps_back")] == [8, 1, 1, 1]


def test_reset_discards_evidence_and_keeps_the_position():
    detector = Detector(walk_policy())
    detector.update_many("k", [1, 1])
    detector.reset("k")
    assert [(d.position, d.observations) for d in detector.update_many("k", [1, 1, 1])] == [(5, 3)]
    with pytest.raises(InputError, match="baselines"):
        detector.accept("k")


def test_the_key_index_agrees_with_a_dict():
    random, index, slots = np.random.default_rng(0), KeyIndex(), {}
    for size in random.integers(0, 400, 60):
        keys = [
            "".join(random.choice(list("ab\u00e9\u4e2d"), length)) + "\0" * int(size % 7 == 0)
            for length in random.integers(0, 7, size)
        ]
        assert index.add(keys).tolist() == [slots.setdefault(key, len(slots)) for key in keys]
    keep = random.random(len(slots)) < 0.5
    assert index.kept(keep).names(np.arange(keep.sum())) == [key for key, slot in slots.items() if keep[slot]]

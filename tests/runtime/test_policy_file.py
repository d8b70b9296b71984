import numpy as np
import pytest

from stopwise import InputError, Policy
from stopwise.atomic import atomic_write
from stopwise.policy.file import content_hash
from support import designed


def rewritten(source, target, rehash=True, **changes):
    arrays = {name: array for name, array in np.load(source).items() if name != "hash" or not rehash}
    for name, change in changes.items():
        arrays[name] = change(arrays[name])
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    np.savez(target, **arrays, **({"hash": content_hash(arrays)} if rehash else {}))
    return target


def test_a_saved_policy_is_the_same_policy(policy_file, tmp_path):
    policy = Policy.load(policy_file("rds_cpu"))
    assert (policy.hash, policy.certificate) == (designed("rds_cpu").hash, designed("rds_cpu").certificate)
    policy.save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == policy_file("rds_cpu").read_bytes()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": lambda v: v + 98}, "format_version is 99.*Upgrade"),
        ({"next": lambda a: a + 1}, "'next' has entries outside"),
        ({"next": lambda a: a.astype(float)}, "'next' must be"),
        ({"start": lambda a: a - 1}, "'start' has entries outside"),
        ({"stop": lambda a: a * np.nan}, "'stop' has entries that are not probabilities"),
        ({"stop": lambda a: a[1:]}, "'stop' does not have one entry"),
        ({"theta": lambda a: None}, "'theta' is missing"),
        ({"edges": lambda a: a[::-1].copy()}, "'edges' must rise"),
        ({"edges": lambda a: a[1:]}, "one column for each symbol"),
        ({"model": lambda a: "[]"}, "'model' is not a JSON object"),
        ({"stop": lambda a: a / 2, "rehash": False}, "'hash' does not match"),
        ({"spec": lambda a: np.array([{}], object), "rehash": False}, "'spec'"),
    ],
)
def test_named_damage(policy_file, tmp_path, changes, message):
    with pytest.raises(InputError, match=f"bad.npz: .*{message}"):
        Policy.load(rewritten(policy_file("rds_cpu"), tmp_path / "bad.npz", **changes))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write(tmp_path / "file") as file:
        file.write(b"new" * (1 // 0))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]

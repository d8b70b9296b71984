"""`stopwise design` on ordinary specs drawn from a seed, beside the classic test.

The argument is a folder. It keeps each result, so that a run can be taken up again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from measuring import STOPWISE, table

from ordinary import classic_objective, draw
from stopwise_design import load_spec
from support import install_release

LIMIT = 30.0
ENDED_AFTER = 2 * LIMIT  # an earlier version may not keep its limit
LONG = 3000  # observations


def design(folder: Path, environment: dict[str, str], seed: int) -> dict[str, Any]:
    spec = folder / f"{seed}.toml"
    spec.write_text(tomli_w.dumps(draw(seed)[0]))
    command = [*STOPWISE, "design", str(spec), "-o", str(folder / "policy.npz"), "--time-limit", str(LIMIT), "--json"]
    began = time.perf_counter()
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | environment, timeout=ENDED_AFTER
        )
    except subprocess.TimeoutExpired:
        return {"refused": "ended", "seconds": ENDED_AFTER}
    found = {"refused": done.stderr.splitlines()[-1]} if done.returncode else json.loads(done.stdout)
    return found | {"seconds": time.perf_counter() - began}


def classic(seed: int) -> dict[str, Any]:
    objective = classic_objective(load_spec(draw(seed)[0]), LIMIT)
    return {"objective": objective} if objective else {"refused": "none keeps the limits"}


def results(folder: Path, seeds: range, name: str, work: Callable[[int], dict[str, Any]]) -> list[dict[str, Any]]:
    files = [folder / f"{seed}.{name}.json" for seed in seeds]
    for seed, kept in zip(seeds, files, strict=True):
        if not kept.exists():
            kept.write_text(json.dumps(work(seed)))
            print(name, seed, draw(seed)[1], file=sys.stderr)
    return [json.loads(kept.read_text()) for kept in files]


def kind(found: dict[str, Any]) -> str:
    if len(found["errors"]) == 2:
        return "two hypotheses"
    return f"three or four, {'over' if found['run_length'] > LONG else 'up to'} {LONG:,} observations"


def spread(name: str, designed: list[dict[str, Any]]) -> list[object]:
    gaps = np.array([found["gap"] for found in designed])
    quantiles = np.quantile(gaps, [0.5, 0.75, 0.9, 1])
    return [name, len(gaps), (gaps <= 0.01).sum(), *(f"{gap:.1%}" for gap in quantiles)]


def compared(name: str, ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> list[object]:
    both = [(one, other) for one, other in zip(ours, theirs, strict=True) if "refused" not in one | other]
    ratios = np.array([one["objective"] / other["objective"] for one, other in both])
    return [
        name,
        len(ratios),
        f"{np.median(ratios):.3f}",
        f"{ratios.max():.4f}",
        (ratios > 1.001).sum(),
        (ratios > 1.01).sum(),
    ]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path)
parser.add_argument("--first", type=int, default=0, help="seed")
parser.add_argument("--count", type=int, default=100)
parser.add_argument("--against", metavar="COMMIT", help="also compare with that version")
given = parser.parse_args()
seeds = range(given.first, given.first + given.count)
with tempfile.TemporaryDirectory() as scratch:
    folder = given.folder or Path(scratch)
    now = results(folder, seeds, "now", partial(design, folder, {}))
    rivals = {"the classic test": results(folder, seeds, "classic", classic)}
    if given.against:
        earlier = partial(design, folder, install_release(given.against, Path(scratch)))
        rivals[given.against] = results(folder, seeds, given.against, earlier)

designed = [found for found in now if "refused" not in found]
print(f"{len(now) - len(designed)} of {len(now)} refused. The slowest took {max(f['seconds'] for f in now):.1f} s.")
print(
    f"Run lengths from {min(f['run_length'] for f in designed):.1f} to {max(f['run_length'] for f in designed):,.0f}."
)
table(
    ("specs", "count", "within 1%", "median gap", "3 in 4", "9 in 10", "greatest"),
    (spread(name, [found for found in designed if kind(found) == name]) for name in sorted(set(map(kind, designed)))),
)
table(
    ("objective over that of", "count", "median", "greatest", "over 1.001", "over 1.01"),
    [compared(name, now, theirs) for name, theirs in rivals.items()],
)

"""`stopwise design` on ordinary specs drawn from a seed, beside the classic test and an earlier release.

The argument is a folder. It keeps each result, so that a run can be taken up again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from measuring import STOPWISE, table

from ordinary import classic_objective, draw
from stopwise import Policy
from support import install_release

LIMIT = 30.0
RELEASE = "508dcbd"
ENDED_AFTER = 2 * LIMIT  # the release does not keep its limit
LONG = 3000  # observations


def design(spec: Path, policy: Path, environment: dict[str, str]) -> dict[str, Any]:
    command = [*STOPWISE, "design", str(spec), "-o", str(policy), "--time-limit", str(LIMIT), "--json"]
    began = time.perf_counter()
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | environment, timeout=ENDED_AFTER
        )
    except subprocess.TimeoutExpired:
        return {"refused": "ended", "seconds": ENDED_AFTER}
    found = {"refused": done.stderr.splitlines()[-1]} if done.returncode else json.loads(done.stdout)
    return found | {"seconds": time.perf_counter() - began}


def results(folder: Path, seeds: range, version: str, environment: dict[str, str]) -> list[dict[str, Any]]:
    for seed in seeds:
        kept = folder / f"{seed}.{version}.json"
        if kept.exists():
            continue
        spec, policy = folder / f"{seed}.toml", folder / f"{version}.npz"
        spec.write_text(tomli_w.dumps(draw(seed)[0]))
        found = design(spec, policy, environment)
        if not environment and "refused" not in found:
            found["classic"] = classic_objective(Policy.load(policy))
        kept.write_text(json.dumps(found))
        print(seed, draw(seed)[1], found.get("refused") or f"{found['gap']:.2%}", file=sys.stderr)
    return [json.loads((folder / f"{seed}.{version}.json").read_text()) for seed in seeds]


def kind(found: dict[str, Any]) -> str:
    if len(found["errors"]) == 2:
        return "two hypotheses"
    return f"three or four, {'over' if found['run_length'] > LONG else 'up to'} {LONG:,} observations"


def spread(name: str, designed: list[dict[str, Any]]) -> list[object]:
    gaps = np.array([found["gap"] for found in designed])
    quantiles = np.quantile(gaps, [0.5, 0.75, 0.9, 1])
    return [name, len(gaps), (gaps <= 0.01).sum(), *(f"{gap:.1%}" for gap in quantiles)]


def compared(name: str, ratios: list[float]) -> list[object]:
    worse = [sum(ratio > 1 + share for ratio in ratios) for share in (0.001, 0.01)]
    return [name, len(ratios), f"{np.median(ratios):.3f}", f"{max(ratios):.4f}", *worse]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path)
parser.add_argument("--first", type=int, default=0, help="seed")
parser.add_argument("--count", type=int, default=100)
given = parser.parse_args()
seeds = range(given.first, given.first + given.count)
with tempfile.TemporaryDirectory() as scratch:
    folder = given.folder or Path(scratch)
    before = results(folder, seeds, RELEASE, install_release(RELEASE, Path(scratch)))
    now = results(folder, seeds, "now", {})

designed = [found for found in now if "refused" not in found]
print(f"{len(now) - len(designed)} of {len(now)} refused. The slowest took {max(f['seconds'] for f in now):.1f} s.")
print(
    f"Run lengths from {min(f['run_length'] for f in designed):.1f} to {max(f['run_length'] for f in designed):,.0f}."
)
table(
    ("specs", "count", "within 1%", "median gap", "3 in 4", "9 in 10", "greatest"),
    (spread(name, [found for found in designed if kind(found) == name]) for name in sorted(set(map(kind, designed)))),
)
both = [(ours, theirs) for ours, theirs in zip(now, before, strict=True) if "refused" not in ours | theirs]
table(
    ("objective over that of", "count", "median", "greatest", "over 1.001", "over 1.01"),
    [
        compared("the classic test", [found["objective"] / found["classic"] for found in designed if found["classic"]]),
        compared(RELEASE, [ours["objective"] / theirs["objective"] for ours, theirs in both]),
    ],
)

"""Time, peak memory and certificate of `stopwise design` on every reference problem, with compiled code cached."""

import json
import tempfile
from pathlib import Path

from measuring import PROBLEMS, Measured, measure, table

CASES = PROBLEMS.parent / "cases" / "specs"
HARDER = [  # the spec, the gap asked and the time limit
    (PROBLEMS / "three_bands.toml", 0.0025, 180),
    (PROBLEMS / "binomial_ar1.toml", 0.0025, 180),
    (CASES / "five-normal.toml", 0.01, 60),
    *((CASES / f"{name}.toml", 0.01, 60) for name in ("long-test", "rare", "one-sided", "sobel-wald", "wide-markov")),
    (CASES / "cauchy.toml", 0.01, 3),
    (PROBLEMS / "three_bands.toml", 0.001, 5),
]


def design(name: str, folder: str, threads: int = 2) -> Measured:
    gap = 0.02 if name == "three_bands_wide" else 0.01
    arguments = "design", PROBLEMS / f"{name}.toml", "-o", Path(folder, "p.npz"), "--gap", gap, "--json"
    return measure(*arguments, NUMBA_NUM_THREADS=str(threads))


def row(name: str, run: Measured) -> list[str]:
    found = json.loads(run.output)
    if "delays" in found:
        figures = [f"delay {found['delays']['high']['nominal']:.2f}", "", ""]
    else:
        figures = [f"{found['objective']:.4f}", f"{found['lower_bound']:.4f}", f"{found['gap']:.2%}"]
    return [f"`{name}`", *figures, f"{found['states']:,}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}"]


def harder(spec: Path, gap: float, seconds: int, folder: str) -> list[str]:
    run = measure("design", spec, "-o", Path(folder, "p.npz"), "--gap", gap, "--time-limit", seconds, "--json")
    reached = json.loads(run.output)["gap"]
    return [
        f"`{spec.stem}`",
        f"{gap:.2%}",
        str(seconds),
        f"{reached:.2%}",
        f"{run.seconds:.1f}",
        f"{run.megabytes:.0f}",
    ]


with tempfile.TemporaryDirectory() as folder:
    for name in ("rds_cpu", "bernoulli_three", "bernoulli_any_process", "normal_kw", "watch_shift"):
        design(name, folder)
    runs = {path.stem: design(path.stem, folder) for path in sorted(PROBLEMS.glob("*.toml"))}
    table(("problem", "objective", "lower bound", "gap", "states", "seconds", "MB"), map(row, runs, runs.values()))
    alone = design("three_bands", folder, threads=1).seconds
    print(
        f"\nthree_bands on one thread: {alone:.1f} s, so two are {alone / runs['three_bands'].seconds:.2f} times "
        "as fast.\n"
    )
    table(("spec", "gap asked", "time limit", "gap", "seconds", "MB"), (harder(*case, folder) for case in HARDER))

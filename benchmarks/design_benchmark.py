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


def without_compiling(spec: Path, folder: str, *flags: object, threads: int = 2) -> Measured:
    """The first run of `design` that finds all its code compiled. Specs differ in the loops that they need."""
    cache = Path(folder, "compiled")
    environment = {"NUMBA_CACHE_DIR": str(cache), "NUMBA_NUM_THREADS": str(threads)}
    while True:
        compiled = set(cache.rglob("*.nbc"))
        run = measure("design", spec, "-o", Path(folder, "p.npz"), "--json", *flags, **environment)
        if set(cache.rglob("*.nbc")) == compiled:
            return run


def design(name: str, folder: str, threads: int = 2) -> Measured:
    gap = 0.02 if name == "three_bands_wide" else 0.01
    return without_compiling(PROBLEMS / f"{name}.toml", folder, "--gap", gap, threads=threads)


def row(name: str, run: Measured) -> list[str]:
    found = json.loads(run.output)
    if "delays" in found:
        figures = [f"delay {found['delays']['high']['nominal']:.2f}", "", ""]
    else:
        figures = [f"{found['objective']:.4f}", f"{found['lower_bound']:.4f}", f"{found['gap']:.2%}"]
    return [f"`{name}`", *figures, f"{found['states']:,}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}"]


def harder(spec: Path, gap: float, seconds: int, folder: str) -> list[str]:
    run = without_compiling(spec, folder, "--gap", gap, "--time-limit", seconds)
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
    runs = {path.stem: design(path.stem, folder) for path in sorted(PROBLEMS.glob("*.toml"))}
    table(("problem", "objective", "lower bound", "gap", "states", "seconds", "MB"), map(row, runs, runs.values()))
    alone = design("three_bands", folder, threads=1).seconds
    print(
        f"\nthree_bands on one thread: {alone:.1f} s, so two are {alone / runs['three_bands'].seconds:.2f} times "
        "as fast.\n"
    )
    table(("spec", "gap asked", "time limit", "gap", "seconds", "MB"), (harder(*case, folder) for case in HARDER))

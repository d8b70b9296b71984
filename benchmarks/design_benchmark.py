"""Time, peak memory and certificate of `stopwise design` on every reference problem, with compiled code cached."""

import json
import tempfile
from pathlib import Path

from measuring import PROBLEMS, Measured, measure, table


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


with tempfile.TemporaryDirectory() as folder:
    for name in ("rds_cpu", "bernoulli_three", "bernoulli_any_process", "normal_kw", "watch_shift"):
        design(name, folder)
    runs = {path.stem: design(path.stem, folder) for path in sorted(PROBLEMS.glob("*.toml"))}
    table(("problem", "objective", "lower bound", "gap", "states", "seconds", "MB"), map(row, runs, runs.values()))
    alone = design("three_bands", folder, threads=1).seconds
    print(
        f"\nthree_bands on one thread: {alone:.1f} s, so two are {alone / runs['three_bands'].seconds:.2f} times "
        "as fast."
    )

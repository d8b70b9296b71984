"""1,000 SIGKILLs of a daemon under load, and 500 of its producer, against an undisturbed run."""

import tempfile
from contextlib import closing
from pathlib import Path

from measuring import designed

# isort: split
from killing import KEYS, ROUNDS, kill_under_load, undisturbed
from running import Daemon, without_ids

KILLS = 1000

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    policy = designed("watch_shift", folder)
    with closing(Daemon(folder, [policy], folder / "state")) as daemon:
        batches = kill_under_load(daemon.start(), KILLS)
        stored = without_ids(daemon.decisions())
    if stored != undisturbed(policy, batches):
        raise SystemExit("The decisions differ from those of an undisturbed run.")
    print(f"{batches * len(KEYS) * ROUNDS:,} observations gave the {len(stored):,} decisions of an undisturbed run.")

"""Reading the tracker's state as formats 2 to 4 stored it, in one flat record."""

import numpy as np

from stopwise.arrays import Records
from stopwise.policy.adaptive import LANES, SCALES
from stopwise.tracker.scales import MOST_SETTLED
from stopwise.tracker.state import blank_states

# Each field in its stored order, with its type, by its place in today's record.
_FLAT_FIELDS = {
    "course.origin": "<f8",
    "readings.last": "<f8",
    "course.trend": "<f4",
    "course.swing": "<f4",
    "scales.levels": ("<f4", SCALES),
    "scales.means": ("<f4", SCALES),
    "scales.noise": "<f4",
    "scales.units": ("<f4", SCALES),
    "scales.peaks": ("<f4", SCALES),
    "scales.limits": ("<f4", SCALES),
    "scales.wariness": "<f4",
    "readings.step": "<f4",
    "readings.interval": "<f4",
    "scales.experience": "<i4",
    "scales.settled": "<i4",
    "readings.run": "<i4",
    "row": "<i4",
    "scales.block_left": "<i2",
    "readings.longest_run": "<i2",
    "readings.rises": "i1",
    "scales.lead": "i1",
    "hold.standing": "i1",
    "readings.counter": "?",
    "course.trending": "?",
    "readings.run_explained": "?",
    "scales.resuming": "?",
    "scales.stale": "?",
    "hold.anchor": "<f4",
    "hold.allowance": "<f4",
    "hold.spread": "<f4",
    "hold.excess": "<f4",
    "hold.recent": "<f4",
    "hold.unrest": "<f4",
    "hold.peak": "<f4",
    "hold.rows": "<i4",
    "hold.silent": "?",
    "hold.quiet_rows": "i1",
    "hold.stay.start": "<f4",
    "hold.stay.seconds": "<f4",
    "hold.stay.rows": "<i4",
    "hold.stay.mean": "<f4",
    "hold.stay.pattern_mean": "<f4",
    "hold.stay.pattern_variance": "<f4",
    "hold.stay.covariance": "<f4",
}
_FLAT = np.dtype(list(_FLAT_FIELDS.items()))


def from_flat(stored: bytes) -> Records:
    flat = np.frombuffer(stored, _FLAT).copy()
    flat["scales.settled"] = np.minimum(flat["scales.settled"], MOST_SETTLED)
    states = blank_states(len(flat))
    for path in _FLAT_FIELDS:
        field = states
        for name in path.split("."):
            field = field[name]
        has_lanes = field.shape != flat[path].shape
        field[:] = flat[path][:, np.arange(LANES) % SCALES] if has_lanes else flat[path]
    states["spread"]["limit"] = np.inf
    return states

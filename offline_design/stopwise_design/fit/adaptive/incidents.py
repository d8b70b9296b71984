"""Finding a history's incidents, so that they do not set the measure of what is rare.

An incident is an episode of several values far beyond the usual day's greatest deviation. Lone spikes are kept
unless vast, since on real series they foretell more of their kind. So are all episodes where there are many.
"""

import numpy as np

from stopwise.arrays import Bools, Floats
from stopwise_design.fit.adaptive import medians

FAR, VAST = 3.0, 30.0  # times the median block's peak
FEWEST_ROWS = 4  # that are far, in an incident with none that is vast
MOST_EPISODES = 1.0  # for each block
FEWEST_BLOCKS = 3
MARGIN_ROWS = 5  # on each side of a far value, which belong to its episode
LEVEL_BLOCKS = 2  # on each side of a block, which share in its level


def in_incidents(values: Floats, spreads: Floats, block_rows: int, least: float) -> Bools:
    """`values` have their pattern and trend taken off. A peak counts as at least `least`."""
    count = round(len(values) / block_rows)
    if count < FEWEST_BLOCKS:
        return np.zeros(len(values), bool)
    blocks = np.arange(len(values)) * count // len(values)
    own_levels = np.pad(medians.by_group(blocks, values, count), LEVEL_BLOCKS, "reflect")
    levels = np.median(np.lib.stride_tricks.sliding_window_view(own_levels, 2 * LEVEL_BLOCKS + 1), axis=1)
    distances = np.abs(values - levels[blocks]) / spreads
    peaks = np.maximum.reduceat(distances, np.searchsorted(blocks, np.arange(count)))
    usual = max(float(np.median(peaks)), least)
    far = distances > FAR * usual
    marked = np.convolve(far, np.ones(2 * MARGIN_ROWS + 1), "same") > 0
    episodes = np.cumsum(np.diff(marked, prepend=False) & marked) * marked  # 0 outside them
    grave = (np.bincount(episodes, far) >= FEWEST_ROWS) | (np.bincount(episodes, distances > VAST * usual) > 0)
    return np.asarray(grave[episodes] & (grave.sum() <= MOST_EPISODES * count))

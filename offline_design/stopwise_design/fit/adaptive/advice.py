"""What to tell a user whose history alarms more often than the budget allows. Each remedy is tried first."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stopwise.engine.decisions import Decision
from stopwise.errors import InputError
from stopwise_design.fit.adaptive.wishes import Wishes

EXCESS, SPARE = 2.0, 2  # a key is noisy with over so many times the alarms of its budget, and so many more
STRICTER = (3, 10, 30)  # the multiples of the budget to try
ENOUGH = 0.5  # the share of the alarms that a remedy may leave
SMALL_SHARE, MARGIN = 0.75, 1.2  # a least change is tried this far above so many of the alarms
MOST_PERCENT = 50  # more would blind a fleet's other series to an outage

AlarmsUnder = Callable[[Wishes], int]


def is_noisy(alarms: int, allowed: float) -> bool:
    return alarms > EXCESS * allowed + SPARE


def remedies(alarms: list[Decision], wishes: Wishes, interval: float | None, under: AlarmsUnder) -> list[str]:
    """Sentences with flags that would have raised at most half of `alarms`."""
    budget = wishes.stated_budget(interval)
    stricter = {f"--false-alarm-every {budget.times(by)}": replace(wishes, budget=budget.times(by)) for by in STRICTER}
    found = [_first_that_helps(choices, len(alarms), under) for choices in (stricter, _least_change(alarms, wishes))]
    return [sentence for sentence in found if sentence]


def _least_change(alarms: list[Decision], wishes: Wishes) -> dict[str, Wishes]:
    """Keys need not share their units, so a fleet is offered a percentage."""
    levels, expected = np.array([(alarm.level, alarm.expected) for alarm in alarms], float).T
    changes = np.abs(levels - expected)
    if len({alarm.key for alarm in alarms}) == 1:
        size = float(f"{MARGIN * np.quantile(changes, SMALL_SHARE):.2g}")
        return {f"--min-change {size:g}": replace(wishes, min_change=size, min_percent=0)} if size > 0 else {}
    if not np.abs(expected).min() > 0:
        return {}
    percent = float(f"{100 * MARGIN * np.quantile(changes / np.abs(expected), SMALL_SHARE):.2g}")
    return (
        {f"--min-change {percent:g}%": replace(wishes, min_change=0, min_percent=percent)}
        if 0 < percent <= MOST_PERCENT
        else {}
    )


def _first_that_helps(choices: dict[str, Wishes], alarms: int, under: AlarmsUnder) -> str | None:
    for flag, wishes in choices.items():
        try:
            left = under(wishes)
        except InputError:  # beyond what a spec may ask
            continue
        if left <= ENOUGH * alarms:
            return f"{flag} would have raised {left:,} of those {alarms:,} alarms."
    return None

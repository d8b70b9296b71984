"""Starting a new key from what its family is now.

A family has no state of its own, so that none can be lost or go out of step. It is its members, in the order in which
they joined. After its grace, a newcomer copies the present member that expects most nearly its value. If that one is
unlike both the newcomer and the typical member, as a primary is beside slow replicas, it copies the typical one. Of a
member in alarm it copies the level from before, and so alarms too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Records
from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, CALM, SCALES, Adaptive, Fit, Settings
from stopwise.tracker import course, holding, pattern, scales, spread
from stopwise.tracker.kin import SETTLING_ROWS
from stopwise.tracker.pattern import Learnt, Moment
from stopwise.tracker.readings import GAP_INTERVALS
from stopwise.tracker.state import Tracker
from stopwise.tracker.step import Observation, timing

NOBODY = -1
CONSULTED = 32  # of the latest to join, which bounds a newcomer's work in a large family
USUAL_GRACE = 5  # values, where no newcomer has been seen
USUAL_TOLERANCE = 0.25  # of the level, where the family has no fit
FEWEST_TO_TEACH = 24  # values
UNLIKE_SHARE = 0.3  # of the level


class Roster(NamedTuple):
    """It follows from the keys' names and ranks, and is not stored."""

    family: NDArray[np.int32]  # by slot, or NOBODY
    elder: NDArray[np.int32]  # by slot: that of the member which joined before, or NOBODY
    youngest: NDArray[np.int32]  # by family: a slot, or NOBODY


class Members(NamedTuple):
    roster: Roster
    trackers: Records  # [slot, 1]
    learnt: Learnt
    keys: Records  # [slot, 1], with the `position` and the `time` of each one's last value


class Arrival(NamedTuple):
    time: float
    moment: Moment
    oldest_news: float  # the seconds without a value, past which a member has left


class Candidate(NamedTuple):
    slot: int
    distance: float
    expected: float


@compiled(allocates=False)
def is_warming_up(model: Adaptive, members: Members, slot: int, observation: Observation) -> bool:
    """Take a value of a key that is `arriving`. If not, the key has joined, and the value is to be scored."""
    state: Tracker = members.trackers[slot, 0]
    fit: Fit = model.fitted[state.row]
    youngest = int(np.int64(members.roster.youngest[members.roster.family[slot]]))
    if np.isnan(state.readings.last):
        has_own_fit = state.row > 0 and not fit.family
        if youngest != NOBODY:
            state.marks.notches = state.marks.before = members.trackers[youngest, 0].marks.notches
            state.kin.newcomer = not has_own_fit and members.keys[youngest, 0]["position"] > scales.BLIND_ROWS
        if fit.family or (not has_own_fit and _latest_time(members, youngest) != -np.inf):
            state.kin.grace_left = 1 + (max(fit.grace, 1) if fit.family else USUAL_GRACE)
    if state.kin.grace_left > 1:
        state.kin.grace_left -= 1
        state.readings.last = observation.value
        return True
    if state.kin.grace_left:
        _inherit(model, members, slot, youngest, observation)
    state.kin.grace_left = 0
    state.kin.arriving = False
    state.kin.rank = 1 if youngest == NOBODY else members.trackers[youngest, 0].kin.rank + 1
    members.roster.elder[slot] = youngest
    members.roster.youngest[members.roster.family[slot]] = slot
    return False


@inlined
def _can_teach(member: Tracker) -> bool:
    return member.scales.experience >= FEWEST_TO_TEACH and member.scales.settled >= scales.BLIND_ROWS


@compiled(allocates=False)
def _latest_time(members: Members, slot: int) -> float:
    """At which a member that can teach was heard, from `slot` back. Minus infinity if none can; 0 without times."""
    latest = -np.inf
    for _ in range(CONSULTED):
        if slot == NOBODY:
            break
        if _can_teach(members.trackers[slot, 0]):
            time = members.keys[slot, 0]["time"]
            latest = max(latest, 0.0 if np.isnan(time) else time)
        slot = members.roster.elder[slot]
    return latest


@inlined
def _age_of_news(settings: Settings, members: Members, slot: int, time: float) -> float:
    """The seconds from a member's last value to `time`."""
    seconds = time - members.keys[slot, 0]["time"]
    return float(seconds) if settings.timed and np.isfinite(seconds) else 0.0


@inlined
def _expected(model: Adaptive, members: Members, slot: int, moment: Moment, seconds: float) -> float:
    """What a member expects, so many seconds after its last value."""
    member: Tracker = members.trackers[slot, 0]
    fit: Fit = model.fitted[member.row]
    offset = member.course.swing * pattern.fitted_at(model.profiles, fit, moment)
    offset += pattern.learnt_at(members.learnt, np.uint32(slot), fit, moment)
    level = member.hold.anchor if member.hold.standing else member.scales.levels[BURST]
    return float(member.course.origin + member.course.trend * seconds + offset + level)


@compiled(allocates=False)
def _expected_if_present(model: Adaptive, members: Members, slot: int, arrival: Arrival) -> float:
    """NaN if the member cannot teach, or had left before the newcomer came."""
    seconds = _age_of_news(model.settings[0], members, slot, arrival.time)
    is_present = _can_teach(members.trackers[slot, 0]) and seconds <= arrival.oldest_news
    return _expected(model, members, slot, arrival.moment, seconds) if is_present else np.nan


@compiled(allocates=False)
def _strangeness(model: Adaptive, members: Members, slot: int, arrival: Arrival, expected: float) -> float:
    """The sum of the distances from `expected` to what the members from `slot` back expect.

    Those that are still settling count for little, or a primary and its successor would outweigh two replicas.
    """
    total = 0.0
    for _ in range(CONSULTED):
        if slot == NOBODY:
            break
        distance = abs(_expected_if_present(model, members, slot, arrival) - expected)
        total += 0.0 if np.isnan(distance) else distance / (1 + members.trackers[slot, 0].kin.settling_left)
        slot = members.roster.elder[slot]
    return total


@compiled(allocates=False)
def _typical(model: Adaptive, members: Members, youngest: int, arrival: Arrival) -> Candidate:
    best = Candidate(NOBODY, np.inf, 0.0)
    slot = youngest
    for _ in range(CONSULTED):
        if slot == NOBODY:
            break
        expected = _expected_if_present(model, members, slot, arrival)
        strangeness = _strangeness(model, members, youngest, arrival, expected)
        if not np.isnan(expected) and strangeness < best.distance:
            best = Candidate(slot, strangeness, expected)
        slot = members.roster.elder[slot]
    return best


@compiled(allocates=False)
def _nearest(model: Adaptive, members: Members, slot: int, arrival: Arrival, value: float, rate: float) -> Candidate:
    best = Candidate(NOBODY, np.inf, 0.0)
    for _ in range(CONSULTED):
        if slot == NOBODY:
            break
        expected = _expected_if_present(model, members, slot, arrival)
        distance = abs((rate if members.trackers[slot, 0].readings.counter else value) - expected)
        if distance < best.distance:
            best = Candidate(slot, distance, expected)
        slot = members.roster.elder[slot]
    return best


@compiled(allocates=False)
def _teacher(model: Adaptive, members: Members, youngest: int, newcomer: Tracker, observation: Observation) -> int:
    """The member to copy, or NOBODY."""
    settings: Settings = model.settings[0]
    time, elapsed = timing(settings, model.fitted[newcomer.row], newcomer, observation)
    life = observation.position * elapsed
    oldest_news = max(time - _latest_time(members, youngest), life) + GAP_INTERVALS * elapsed
    arrival = Arrival(time, pattern.moment_at(model.calendar, time, pattern.NO_HOUR), oldest_news)
    rate = (observation.value - newcomer.readings.last) / (elapsed if settings.timed and elapsed > 0 else 1.0)
    nearest = _nearest(model, members, youngest, arrival, observation.value, rate)
    alike = UNLIKE_SHARE * abs(nearest.expected)
    if nearest.distance <= alike:
        return nearest.slot
    typical = _typical(model, members, youngest, arrival)
    return typical.slot if abs(typical.expected - nearest.expected) > alike else nearest.slot


@compiled(allocates=False)
def _inherit(model: Adaptive, members: Members, slot: int, youngest: int, observation: Observation) -> None:
    settings: Settings = model.settings[0]
    state: Tracker = members.trackers[slot, 0]
    fit: Fit = model.fitted[state.row]
    time, elapsed = timing(settings, fit, state, observation)
    teacher = _teacher(model, members, youngest, state, observation)
    if teacher == NOBODY:
        course.place(state.course, fit, time - elapsed)
    else:
        _copy(members, teacher, slot)
        seconds = _age_of_news(settings, members, teacher, time)
        state.course.origin += state.course.trend * (seconds - elapsed)
        state.scales.resuming |= abs(seconds) > GAP_INTERVALS * state.readings.interval
    level = abs(state.course.origin - state.kin.shift + state.scales.levels[BURST])
    # The fit's tolerance is for the level that the family had then.
    grown = max(level / abs(fit.level), 1.0) if fit.level else 1.0
    state.kin.tolerance = fit.tolerance * grown if fit.family else USUAL_TOLERANCE * level
    state.kin.settling_left = SETTLING_ROWS


@compiled(allocates=False)
def _copy(members: Members, teacher: int, slot: int) -> None:
    """All that a member has learnt, as it would be without its alarm."""
    state: Tracker = members.trackers[slot, 0]
    last = state.readings.last
    is_newcomer = state.kin.newcomer
    members.trackers[slot, 0] = members.trackers[teacher, 0]
    for column in range(members.learnt.shape[1]):
        members.learnt[slot, column] = members.learnt[teacher, column]
    state.readings.last = last
    state.readings.run = 0
    state.kin.newcomer = is_newcomer
    state.marks.before = state.marks.notches
    state.marks.given = 0
    state.marks.alarmed = False
    state.rhythm.floor = np.nan
    state.rhythm.since = 0
    state.rhythm.overdue = False
    spread.calm_down(state.spread)
    if state.hold.standing:
        state.hold.inherited = CALM if state.hold.silent else state.hold.standing
        state.scales.resuming = True
        holding.end(state.hold)
    # A fault that is only beginning is in the means.
    for scale in range(SCALES):
        state.scales.means[scale] = state.scales.levels[min(scale, BURST)]
    state.scales.stale = True

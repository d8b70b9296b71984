"""Keys, their families, and the table that turns scores into decisions."""

import bisect
import copy
from collections import defaultdict
from typing import NamedTuple

from stopwise.policy.adaptive import ephemeral_in
from tracker_reference.course import Moment
from tracker_reference.model import BURST, CALM, DRIFT, GAP_INTERVALS, STEP, read_model
from tracker_reference.tracker import SETTLING_ROWS, Tracker

CONSULTED = 32  # of the latest members to join
USUAL_GRACE, USUAL_TOLERANCE = 5, 0.25  # where a family has no fit
FEWEST_TO_TEACH = 24
UNLIKE_SHARE = 0.3


class Decision(NamedTuple):
    key: str
    position: int
    decision: str
    by: str | None


class Key:
    def __init__(self, name, tracker, family, state):
        self.name = name
        self.tracker = tracker
        self.family = family  # a list of the members in the order of joining, or None
        self.grace_left = None  # values that are still skipped before it copies a member; None if it copies none
        self.state = state  # in the table
        self.decision = "normal"
        self.position = 0
        self.time = None  # of its last value

    def timing(self, time):
        """The time of a value and that since the last one. Without times, values come at the usual interval."""
        tracker = self.tracker
        interval = tracker.readings.interval
        if time is None or not tracker.settings.timed:
            return tracker.fit.until + self.position * interval, interval
        return time, interval if self.time is None else time - self.time

    # ---- as a member of a family

    @property
    def can_teach(self):
        return self.tracker.scales.experience >= FEWEST_TO_TEACH and not self.tracker.scales.is_blind

    def silence(self, time):
        """The seconds since its last value."""
        return time - self.time if self.tracker.settings.timed and self.time is not None else 0.0

    def expects(self, time):
        """Under an alarm, by the level from before."""
        tracker = self.tracker
        level = tracker.scales.levels[BURST] if tracker.hold.standing == CALM else tracker.hold.anchor
        line = tracker.course.origin + tracker.course.trend * self.silence(time)
        return line + tracker.pattern.at(Moment(tracker.model, time)) + level

    # ---- as a newcomer

    def teachers(self):
        """The youngest first."""
        return [member for member in reversed(self.family[-CONSULTED:]) if member.can_teach]

    def arrive(self, has_own_fit):
        """Take on the family's marks, and a grace if there is something to copy after it."""
        fit, marks = self.tracker.fit, self.tracker.marks
        if self.family:
            marks.factor = marks.before = self.family[-1].tracker.marks.factor
        if fit.family:
            self.grace_left = max(fit.grace, 1)
        elif not has_own_fit and self.teachers():
            self.grace_left = USUAL_GRACE

    def nearest_teacher(self, value, time, elapsed):
        """The one that expects most nearly this value, or if that is unlike both it and the typical one, the latter.

        Those that had left before this key came do not count.
        """
        teachers = self.teachers()
        if not teachers:
            return None
        shortest_silence = min(member.silence(time) for member in teachers)
        longest_silence = max(shortest_silence, self.position * elapsed) + GAP_INTERVALS * elapsed
        present = [member for member in teachers if member.silence(time) <= longest_silence]
        seconds = elapsed if self.tracker.settings.timed and elapsed > 0 else 1.0
        rate = (value - self.tracker.readings.last) / seconds

        def distance(member):
            return abs((rate if member.tracker.readings.counter else value) - member.expects(time))

        def strangeness(member):
            """Members that are still settling count for little."""
            own = member.expects(time)
            return sum(abs(other.expects(time) - own) / (1 + other.tracker.kin.settling_left) for other in present)

        if not present:
            return None
        nearest, typical = min(present, key=distance), min(present, key=strangeness)
        apart = min(distance(nearest), abs(nearest.expects(time) - typical.expects(time)))
        return typical if apart > UNLIKE_SHARE * abs(nearest.expects(time)) else nearest

    def inherit(self, value, time, elapsed):
        """Become what the family was one step ago, and begin to settle."""
        fit = self.tracker.fit
        teacher = self.nearest_teacher(value, time, elapsed)
        if teacher is None:
            self.tracker.course.place(fit, time - elapsed)
        else:
            self.tracker = calm_copy(teacher.tracker, self.tracker.readings.last)
            self.tracker.course.origin += self.tracker.course.trend * (teacher.silence(time) - elapsed)
            self.tracker.note_gap(teacher.silence(time))
        kin = self.tracker.kin
        level = abs(self.tracker.course.origin + self.tracker.scales.levels[BURST] - kin.shift)
        growth = max(level / abs(fit.level), 1.0) if fit.level else 1.0
        kin.tolerance = fit.tolerance * growth if fit.family else USUAL_TOLERANCE * level
        kin.settling_left = SETTLING_ROWS


def calm_copy(teacher, last_value):
    """All that a member has learnt, its fit included, as it would be without its alarm."""
    tracker = copy.deepcopy(teacher)
    scales, hold = tracker.scales, tracker.hold
    tracker.readings.last = last_value
    tracker.readings.run = 0
    tracker.marks.before = tracker.marks.factor
    tracker.marks.given = 1.0
    tracker.rhythm.restart()
    tracker.spread.calm_down()
    if hold.standing != CALM:
        hold.inherited = hold.announced
        hold.end()
        scales.resuming = True
    # A fault that is only beginning is in the means.
    scales.means = list(scales.levels)
    scales.means[STEP] = scales.means[DRIFT] = scales.levels[BURST]
    scales.stale = True
    return tracker


class Detector:
    def __init__(self, policy):
        self.model = read_model(policy)
        self.table = policy.table
        self.edges = policy.encoding.edges.tolist()
        self.hypotheses = policy.hypotheses
        self.memories = policy.memories
        self.ephemeral = ephemeral_in(policy.extras)
        self.keys = {}
        self.families = defaultdict(list)
        self.decisions = []
        assert set(self.table.stop.tolist()) == {0, 1}, "a table that stops by chance is not covered"

    def update(self, name, value, time=None):
        """Returns the value as scored, or None if it was not. A decision is added to `decisions`."""
        key = self.keys.get(name) or self.add(name)
        key.position += 1
        scored = None
        if not self.is_warming_up(key, value, time):
            scored = key.tracker.observe(value, *key.timing(time), self.model.meanings[key.decision])
        if time is not None:
            key.time = time
        if scored:
            self.walk(key, scored)
        return scored

    def add(self, name):
        family = self.ephemeral.family_of(name)
        fit = self.model.fits.get(name) or self.model.fits.get(family) or self.model.default_fit
        members = self.families[family] if family else None
        self.keys[name] = key = Key(name, Tracker(self.model, fit), members, self.table.start[0])
        if family:
            key.arrive(has_own_fit=name in self.model.fits)
        return key

    def is_warming_up(self, key, value, time):
        """A key with a family skips the values of its grace, and then joins."""
        if key.family is None or key in key.family:
            return False
        if key.grace_left:
            key.grace_left -= 1
            key.tracker.readings.last = value
            return True
        if key.grace_left == 0:
            key.inherit(value, *key.timing(time))
        key.family.append(key)
        return False

    def walk(self, key, scored):
        """One step in the table. An acceptance comes before what the table says, and a worsening after."""
        table = self.table
        key.state = table.next[key.state, bisect.bisect_right(self.edges, scored.score)]
        next_test = table.start[table.theta[key.state]]
        if scored.by == "accept_after":
            self.decide(key, "normal", scored.by, table.start[0])
        elif table.stop[key.state]:
            self.decide(key, self.hypotheses[table.decision[key.state]], None, next_test)
        elif scored.by == "worse":
            self.decide(key, key.decision, scored.by, next_test)

    def decide(self, key, decision, by, state):
        if key.decision == "normal" and decision != "normal":
            key.tracker.marks.before = key.tracker.marks.factor
            key.tracker.marks.given = 1.0
        key.decision = decision
        key.state = state
        self.decisions.append(Decision(key.name, key.position, decision, by))

    # ---- requests

    def mark(self, name, real):
        """Say whether the key's latest alarm was wanted, or with None take that back. It holds for the family."""
        marked = self.keys[name]
        factor = marked.tracker.marks.marked(real)
        change = factor / marked.tracker.marks.factor
        event = marked.tracker.marks.before, marked.tracker.marks.given
        for key in self.keys.values():
            if key is marked or (key.family is not None and key.family is marked.family):
                if (key.tracker.marks.before, key.tracker.marks.given) == event:
                    key.tracker.marks.given *= change
                key.tracker.marks.factor = factor
                key.tracker.scales.stale = True

    def reset(self, name):
        """Discard the key's evidence and last decision."""
        key = self.keys[name]
        key.state = self.table.start[self.table.theta[key.state] % self.memories]
        key.decision = "normal"

    def accept(self, name, level):
        self.reset(name)
        self.keys[name].tracker.restart_at(level)

"""What the time alone says of a key: its trend, its daily and weekly pattern, and what comes regularly."""

import bisect
import math

from tracker_reference.model import DAY, HOUR, between

HOURS = 24
THURSDAY, DAY_OFF = 3, 7  # 1 January 1970, and the eighth day of the week
SWING_PACE = 3
AWAITED_ROWS = 12
FLOOR_ROWS = 12
HIDING_GAP = 1.75  # intervals without a value, in which a beat may have passed unseen
HEIGHT_SHARE = 0.5  # of a usual beat, that counts as one


def weekday_at(model, local):
    day = math.floor(local / DAY)
    return DAY_OFF if day in model.days_off else (day + THURSDAY) % 7


def around(circle, place):
    """Interpolate in a list whose end joins its beginning."""
    before = math.floor(place)
    return between(circle[before % len(circle)], circle[(before + 1) % len(circle)], place - before)


class Moment:
    """A time by the clocks of the policy's zone."""

    def __init__(self, model, time):
        self.local = time + model.zone_offsets[bisect.bisect_right(model.zone_changes, time)]
        self.seconds = self.local % DAY
        self.hours = self.seconds / HOUR
        self.weekday = weekday_at(model, self.local)


class Course:
    """A line. Levels are offsets from it."""

    def __init__(self, fit):
        self.origin = fit.level
        self.trend = fit.trend  # for each second
        self.trending = fit.trend != 0

    def place(self, fit, time):
        """Start from the nearer end of the history."""
        if time - fit.since < fit.until - time:
            self.origin = fit.first_level + fit.trend * (time - fit.since)
        else:
            self.origin = fit.level + fit.trend * (time - fit.until)


class Pattern:
    """The fitted pattern times its swing, and the corrections that the key has learnt for each hour."""

    def __init__(self, model, fit):
        self.model = model
        self.fit = fit
        self.swing = 1.0
        self.forget()

    def forget(self):
        self.daily = [0.0] * HOURS
        self.weekend = [0.0] * HOURS  # on top of `daily`

    def fitted(self, moment):
        fit = self.fit
        if not fit.slots:
            return 0.0
        first = fit.pattern_first + fit.slots * fit.kinds[moment.weekday]
        return around(self.model.profiles[first : first + fit.slots], (moment.seconds - fit.phase) / DAY * fit.slots)

    def at(self, moment):
        learnt = around(self.daily, moment.hours)
        if self.fit.weekend[moment.weekday]:
            learnt += around(self.weekend, moment.hours)
        return self.swing * self.fitted(moment) + learnt

    def stray(self, moment):
        """How many times further than usual values stray at this hour."""
        first = self.fit.spreads_first
        if first < 0:
            return 1.0
        if self.fit.spreads_weekly:
            first += HOURS * moment.weekday
        return around(self.model.profiles[first : first + HOURS], moment.hours)

    def learn(self, moment, lesson):
        """Share a lesson between the two nearest hours, and let it move the swing."""
        if self.model.settings.timed:
            hours = self.weekend if self.fit.weekend[moment.weekday] else self.daily
            hour = int(moment.hours)
            share = moment.hours - hour
            hours[hour] += lesson * (1 - share)
            hours[(hour + 1) % HOURS] += lesson * share
        if self.fit.variance:
            self.swing += SWING_PACE / HOURS * lesson * self.fitted(moment) / self.fit.variance
            self.swing = max(self.swing, 0.0)

    def centre(self):
        """The mean of the corrections belongs to the level."""
        mean = sum(self.daily) / HOURS
        self.daily = [correction - mean for correction in self.daily]


class Rhythm:
    """A heartbeat or a job. A beat is a value that stands out above those before it."""

    def __init__(self, model, fit):
        self.model = model
        self.fit = fit
        self.waived = False  # whether its absence has been accepted
        self.restart()

    def restart(self):
        self.floor = None  # a moving average of the values
        self.since = 0.0  # seconds since the last beat
        self.overdue = False

    def listen(self, value, moment, elapsed, interval, patience, is_low):
        if self.floor is None:
            self.floor = value
        height = value - self.floor
        self.floor += height / FLOOR_ROWS
        self.since += max(elapsed, 0.0)
        if height > self.fit.beat_height:
            self.since = 0.0
            self.overdue = self.waived = False
        elif elapsed > HIDING_GAP * interval:
            self.since = 0.0
        if self.is_late(moment.local, patience):
            self.overdue = True
        if is_low and self.is_awaited(moment.local, interval):
            self.overdue = True  # or it would recover just before it is low again

    def is_late(self, now, patience):
        window = patience * self.fit.beat_window
        return self.lacks_run(now, now - window) if self.fit.beat_days else self.since > window

    def is_awaited(self, now, interval):
        window = self.fit.beat_window
        if self.fit.beat_days:
            return self.lacks_run(now, now)
        return self.since > max(window - AWAITED_ROWS * interval, window / 2)

    def lacks_run(self, now, opened_by):
        """Of a job, in the last of its windows that had opened by then."""
        fit = self.fit
        due = math.floor((opened_by + fit.beat_window - fit.beat_due) / DAY) * DAY + fit.beat_due
        was_due = fit.beat_days & (1 << weekday_at(self.model, due))
        last_beat = now - self.since
        return bool(was_due) and last_beat < due - fit.beat_window

    def usual_beat(self):
        return self.floor + self.fit.beat_height / HEIGHT_SHARE

    def waive(self):
        if self.overdue:
            self.waived = True
        self.overdue = False

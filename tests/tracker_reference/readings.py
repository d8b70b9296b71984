"""What a key's raw values and times show: counters, repeats, and the usual interval."""

from tracker_reference.model import TINY, clipped

INTERVAL_GAIN, LEAST_INTERVAL = 0.03, 1e-3
COUNTER_RISES = 24
RESET_SHARE, RESET_RISES, ABOUT_ZERO, RESET_MARGIN = 0.5, 20, 0.002, 1.5
STUCK_FACTOR, FEWEST_STUCK, FEWEST_STOPPED = 3, 18, 9
MOST_USUAL_RUN = 30  # a key with longer runs rests by nature
STUCK_EXPERIENCE = 200


class Readings:
    def __init__(self, fit):
        self.last = None  # the last value as it came
        self.step = fit.step  # the least change between values, or 0
        self.interval = fit.interval
        self.counter = fit.counter
        self.rises = 0  # before the first fall
        self.has_fallen = False
        self.run = 0  # repeats of the last value
        self.longest_run = fit.longest_run
        self.run_explained = False  # by an alarm or an acceptance

    def note_interval(self, elapsed, experience):
        """Follow the median step in time."""
        if elapsed <= 0:
            return
        if experience <= 1:
            self.interval = elapsed
        else:
            gain = max(INTERVAL_GAIN, 1 / (experience + 1))
            self.interval += clipped(elapsed - self.interval, gain * self.interval)
        self.interval = max(self.interval, LEAST_INTERVAL)

    def note_run(self, change, is_calm):
        if change == 0:
            self.run += 1
            return
        if is_calm:
            self.longest_run = max(self.longest_run, self.run)
        self.run = 0
        self.run_explained = False

    def finds_smaller_step(self, change, seconds):
        """Whole numbers have a step of 1, which for a counter is 1 in `seconds`."""
        if change == 0:
            return False
        if self.counter:
            step = 1 / seconds if change.is_integer() else TINY
        else:
            step = 1.0 if change.is_integer() else max(abs(change), TINY)
        if self.step and step >= self.step / 2:
            return False
        self.step = step
        return True

    def only_rises(self, change):
        """Whether this very rise shows the key to be a counter."""
        if change < 0:
            self.has_fallen = True
        if change <= 0 or self.has_fallen:
            return False
        self.rises += 1
        return self.rises == COUNTER_RISES

    def is_reset(self, before, usual_rise, reset_to):
        """Whether the last value fell to where earlier resets went, or far and to about zero."""
        if reset_to / RESET_MARGIN < self.last < RESET_MARGIN * reset_to:
            return True
        about_zero = max(RESET_RISES * usual_rise, ABOUT_ZERO * before, RESET_MARGIN * reset_to)
        return 0 <= self.last < RESET_SHARE * before and self.last <= about_zero

    def is_frozen(self, experience, patience):
        """Whether the value has repeated for far longer than is usual."""
        if self.run_explained or self.longest_run > MOST_USUAL_RUN or experience - self.run < STUCK_EXPERIENCE:
            return False
        fewest = FEWEST_STOPPED if self.counter or self.last == 0 else FEWEST_STUCK
        return self.run >= patience * max(STUCK_FACTOR * self.longest_run, fewest)

"""The time, and tasks that wait for it. It is passed in, so that a test can run days in a second."""

import threading
import time
from collections.abc import Callable

Task = Callable[[], float]  # does what is due, and returns the seconds until more will be
Wake = Callable[[], None]

_LONGEST_WAIT = 60.0  # seconds; a task looks again after that, in case the wall clock has been set


class Clock:
    def now(self) -> float:
        """In Unix seconds."""
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def once(self, action: Callable[[], None]) -> None:
        """Run it on a thread of its own."""
        threading.Thread(target=action, daemon=True).start()

    def repeat(self, task: Task) -> Wake:
        """Run a task again and again, on a thread of its own. What is returned cuts its wait short."""
        woken = threading.Event()

        def run() -> None:
            while True:
                woken.clear()
                woken.wait(min(task(), _LONGEST_WAIT))

        self.once(run)
        return woken.set

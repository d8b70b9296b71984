"""The false-alarm budget, from the user's words to observations of one key."""

from dataclasses import dataclass

from stopwise.errors import InputError
from stopwise.settings import long_seconds

FEWEST, MOST = 2, 1e10  # observations


@dataclass(frozen=True)
class Budget:
    """The least mean distance between false alarms."""

    amount: float
    in_seconds: bool

    @staticmethod
    def parse(text: str) -> "Budget":
        """From a number of observations, or a duration."""
        try:
            return Budget(float(text.replace(",", "")), in_seconds=False)
        except ValueError:
            pass
        try:
            return Budget(long_seconds(text), in_seconds=True)
        except ValueError as error:
            raise InputError(f"--false-alarm-every: {error}") from None

    def times(self, factor: float) -> "Budget":
        return Budget(self.amount * factor, self.in_seconds)

    def observations(self, interval: float | None, sharing: int = 1) -> float:
        """Of one key, if so many share the budget."""
        count = self.amount * sharing
        if self.in_seconds:
            if interval is None:
                raise InputError(
                    "--false-alarm-every: a duration needs times, and the data have none. Give a number of "
                    "observations."
                )
            count /= interval
        if count > MOST and sharing > 1:
            raise InputError(
                f"--false-alarm-every: comes to {count:.3g} observations for each of the {sharing:,} series that share "
                f"it. Choose at most {MOST // sharing:.0f}."
            )
        if not FEWEST <= count <= MOST:
            raise InputError(f"--false-alarm-every: comes to {count:.3g} observations. Choose from 2 to 1e10.")
        return count

    def __str__(self) -> str:
        """As `parse` reads it."""
        if not self.in_seconds:
            return f"{self.amount:.0f}"
        name, size = next((unit for unit in (("d", 86400), ("h", 3600)) if self.amount >= unit[1]), ("s", 1))
        return f"{self.amount / size:.10g}{name}"

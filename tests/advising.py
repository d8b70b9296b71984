"""For the tests in tests/advice/, which provoke each message that names a flag and then do as it says.

    def test_a_level_goes_with_accept():
        refused = stopwise("key", "reset", "k", "--level", 3, "--to", daemon.router)
        assert refused.status == 2 and advice("only accept takes --level") in refused.err
        assert stopwise("key", "accept", "k", "--level", 3, "--to", daemon.router).status == 0

tests/advice/test_coverage.py reads the calls of `advice` from the tests' source. It fails for a message of the product
that names a flag and holds none of their fragments.
"""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from support import in_process

SHORTEST_FRAGMENT = 12


def advice(fragment: str) -> str:
    """Declares that a test follows the message that holds `fragment`, and returns it for the test to assert.

    Write it as a plain string in the call, in a test or in a table. It must lie within the fixed words of the message,
    not across a value that is put in. It vouches for one message: of several that hold it, the shortest.
    """
    assert len(fragment) >= SHORTEST_FRAGMENT, f"{fragment!r} is too short to tell a message by"
    return fragment


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def text(self) -> str:
        return self.out + self.err

    def value(self, pattern: str) -> str:
        """The first group of the pattern, to take a value from the advice: `value(r"Give --every (\\w+)")`."""
        found = re.search(pattern, self.text)
        assert found, f"no {pattern!r} in {self.text!r}"
        return found[1]


def stopwise(*arguments: object) -> Outcome:
    done = in_process(*arguments)
    return Outcome(done.returncode or 0, done.stdout, done.stderr)


def typed(line: str) -> Outcome:
    """Runs what a user would type after `stopwise`."""
    return stopwise(*shlex.split(line))


def refused(line: str, words: str, status: int = 2) -> Outcome:
    """The command must end with that status, and say these words."""
    outcome = typed(line)
    assert outcome.status == status and words in outcome.text, outcome
    return outcome


def warned(line: str, words: str) -> Outcome:
    """The command must do its job, and say these words."""
    return refused(line, words, status=0)


def works(line: str, without: str | None = None) -> Outcome:
    """The command must do its job, and no longer say these words."""
    outcome = typed(line)
    assert outcome.status == 0 and not (without and without in outcome.text), outcome
    return outcome


def write_columns(path: str, **columns: Iterable[object]) -> None:
    """A CSV file with a header."""
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))

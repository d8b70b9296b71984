"""For the tests in tests/advice/, which provoke each message that names a flag and then do as it says.

    def test_a_level_goes_with_accept():
        refused = stopwise("key", "reset", "k", "--level", 3, "--to", daemon.router)
        assert refused.status == 2 and advice("only accept takes --level") in refused.err
        assert stopwise("key", "accept", "k", "--level", 3, "--to", daemon.router).status == 0

tests/advice/test_coverage.py reads the calls of `advice` from the tests' source. It fails for a message of the product
that names a flag and holds none of their fragments.
"""

import io
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

from stopwise.cli.main import main

SHORTEST_FRAGMENT = 12


def advice(fragment: str) -> str:
    """Declares that a test follows the message that holds `fragment`, and returns it for the test to assert.

    Write it as a plain string in the call, in a test or in a table. It must lie within the fixed words of the message,
    not across a value that is put in, and must be in no other message that names a flag.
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


def stopwise(*arguments: object, stdin: bytes = b"") -> Outcome:
    """Runs the command line in this process, from its real entry point."""
    out, err = io.StringIO(), io.StringIO()
    status = 0
    with (
        patch.object(sys, "argv", ["stopwise", *map(str, arguments)]),
        patch.object(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin)))),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as ended:
            status = int(ended.code or 0)
    return Outcome(status, out.getvalue(), err.getvalue())

"""Each message of the product that names a flag has a test here, which declares some of its words with `advice`."""

import ast
import re
from pathlib import Path

from advising import SHORTEST_FRAGMENT
from support import ROOT

VALUE = "\0"  # stands for what an f-string puts in
FLAG = re.compile(rf"(?<![\w-])--[a-z{VALUE}]|(?<![\w-])-o\b")
HELP = "click.option", "gauge"


def messages_in(source):
    """The line and text of each string that names a flag, apart from docstrings and help texts.

    A flag with no more than its value is not a message. The sentence that it is put in is one, if it calls it `flag`.
    """
    skipped = set()
    for node in ast.walk(ast.parse(source)):
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_docstring or (isinstance(node, ast.Call) and ast.unparse(node.func) in HELP):
            skipped.update(ast.walk(node))
        if node in skipped:
            continue
        if isinstance(node, ast.JoinedStr):
            skipped.update(node.values)
            text = "".join(map(_text_of, node.values))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = node.value
        else:
            continue
        if FLAG.search(text) and len(text.split()) > 1 + text.startswith("--"):
            yield node.lineno, text


def _text_of(part):
    if isinstance(part, ast.Constant):
        return part.value
    return f"--{VALUE}" if ast.unparse(part.value) == "flag" else VALUE


def fragments_in(source):
    calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    return {ast.literal_eval(call.args[0]) for call in calls if ast.unparse(call.func) == "advice"}


def untested(texts, fragments):
    """A fragment vouches for one message: the shortest that holds it."""
    shortest_first = sorted(texts, key=lambda text: (len(text), text))
    usable = [fragment for fragment in fragments if len(fragment) >= SHORTEST_FRAGMENT]
    return texts - {next((text for text in shortest_first if fragment in text), None) for fragment in usable}


def test_each_message_that_names_a_flag_has_a_test():
    places = {}
    for path in (*ROOT.glob("runtime/stopwise/**/*.py"), *ROOT.glob("offline_design/stopwise_design/**/*.py")):
        source = path.read_text("utf-8")
        if "--" in source or " -o" in source or "{flag}" in source:
            places |= {text: f"{path.relative_to(ROOT)}:{line}" for line, text in messages_in(source)}
    tests = Path(__file__).parent.glob("test_*.py")
    fragments = {fragment for path in tests for fragment in fragments_in(path.read_text("utf-8"))}
    missing = sorted(f"{places[text]}: {text.replace(VALUE, '{}')}" for text in untested(set(places), fragments))
    assert places
    assert not missing, "\n".join(["Follow these in a test, as tests/advising.py shows:", *missing])


def test_the_guard_notices_a_message_without_a_test():
    source = """
"A docstring about --sort."
click.option("--sort", help="As with --key.")
fail("is out of order. Give --sort.")
fail(f"has no column {name} for {flag}.")
fail(f"is out of order in {name}. Give --{other}.")
"""
    texts = {text for _, text in messages_in(source)}
    assert len(texts) == 3
    assert untested(texts, {"Give --sort", "is in no message"}) == texts
    assert len(untested(texts, fragments_in('advice("is out of order")'))) == 2

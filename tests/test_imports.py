"""Imports run one way, down the layers that docs/architecture.md lists."""

import ast
import re
from graphlib import TopologicalSorter

from support import ROOT

FILES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts): path
    for folder in ("runtime", "offline_design")
    for path in (ROOT / folder).rglob("[!_]*.py")
}


def imported(node):
    """The project's modules, also those that a function imports. Those for annotations alone do not count."""
    if isinstance(node, ast.ImportFrom) and node.module.startswith("stopwise"):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in FILES else node.module for name in names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names if alias.name.startswith("stopwise"))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


IMPORTS = {name: set(imported(ast.parse(path.read_text()))) for name, path in FILES.items()}


def test_there_is_no_circle():
    assert set(FILES) <= set(TopologicalSorter(IMPORTS).static_order())


def test_each_part_imports_only_lower_ones():
    text = (ROOT / "docs" / "architecture.md").read_text()
    layers = [
        f"{package}.{part}"
        for package, parts in re.findall(r"(?m)^    (stopwise\w*): +(.*(?:\n {8}.*)*)", text)
        for part in parts.replace(">", " ").split()
    ]

    def depth(module):
        return layers.index(".".join(module.split(".")[:2]))

    assert [(name, each) for name in FILES for each in IMPORTS[name] if depth(each) < depth(name)] == []
    assert not any(each.startswith("stopwise.cli.") for name in FILES if "_design" in name for each in IMPORTS[name])

"""Runs the README and each page of docs/, block by block, in a folder that holds only the examples.

A comment on the line before a block can say `not run: why`, `file: name` to save the block, or `output` if the
page's commands must print its lines.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import stopwise
import stopwise_design
from running import free_port
from support import ROOT, check_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITHOUT_EXAMPLES = {"InputError", "StopwiseError", "GapWarning", "Spec"}
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


def script_of(page):
    lines, expected = [], []
    for note, language, body in BLOCK.findall(page.read_text()):
        if note.startswith("file: "):
            lines.append(f"cat > {note[6:]} <<'END'\n{body}END")
        elif note == "output":
            expected += body.splitlines()
        elif language in ("sh", "python") and not note.startswith("not run: "):
            lines.append(body if language == "sh" else f"python - <<'END'\n{body}END")
    return "\n".join(lines), expected


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def marked(page):
    return pytest.param(page, id=page.stem, marks=pytest.mark.spark if page.stem == "spark" else pytest.mark.slow)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if script_of(page)[0]])
def test_page(page, tmp_path):
    for folder in ("examples", "deploy"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("node_modules"))
    script, expected = script_of(page)
    for port in ("5555", "5556", "9108"):
        script = script.replace(f":{port}", f":{free_port()}")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    with (tmp_path / "printed").open("w") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=environment,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
    try:
        status = shell.wait(500)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "printed").read_text()
    assert status == 0, output[-3000:]
    assert [line for line in expected if line not in output] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    targets = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    targets += [ROOT / path for path in re.findall(r"`((?:deploy|examples|benchmarks|tests|docs)/[\w./]+)`", text)]
    assert [target for target in targets if not target.exists() and target.name != "etc"] == []
    sections = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text)
    assert [(name, anchor) for name, anchor in sections if anchor not in anchors(page.parent / (name or page))] == []


def test_the_architecture_names_every_module():
    text = (ROOT / "docs" / "architecture.md").read_text()
    modules = [path for package in ("runtime", "offline_design") for path in (ROOT / package).rglob("[!_]*.py")]
    assert [str(path) for path in modules if f"`{path.stem}`" not in text] == []
    rows = re.findall(r"(?m)^\|[^`|]*(\|.*)", text.partition("## Adding")[0])
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) <= {path.stem for path in modules}


@pytest.mark.parametrize("name", sorted({*stopwise.__all__, *stopwise_design.__all__} - WITHOUT_EXAMPLES))
@pytest.mark.slow
def test_public_names_have_an_example_that_runs(name, serve, policy_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    endpoint = serve(policy_file("rds_cpu")).router if name == "Client" else None
    check_examples(getattr(stopwise if name in stopwise.__all__ else stopwise_design, name), endpoint=endpoint)

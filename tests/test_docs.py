"""The manual's examples run, and it leaves out no command, option or key."""

import json
import re
import runpy
import shlex
from dataclasses import fields
from pathlib import Path

import pytest
import typer
from rbdo_adapters.decks.templates import Template
from rbdo_adapters.expressions import FUNCTIONS
from support import ROOT, cli, needs

import rbdo_sim
from rbdo_sim.api import Settings
from rbdo_sim.cli import app
from rbdo_sim.result import Calls, Check
from rbdo_sim.study import Options

DOCS = ROOT / "docs"


def code_words(*pages):
    """Every word that the pages set as code."""
    text = "".join((DOCS / page).read_text() for page in pages)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", text))))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param("tutorial.md", marks=needs("ccx")),
        "study-file.md",
        "inputs.md",
        "objectives.md",
        "worked-example.md",
        "report.md",
        "simulators.md",
        "readers.md",
        "shapes.md",
        "landscapes.md",
        "sensitivity.md",
        "python.md",
    ],
)
def test_examples_run(page):
    blocks = re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', (DOCS / page).read_text(), re.M | re.S)
    ran = 0
    for language, title, body in blocks:
        if title:
            Path(title).write_text(body)
        elif language == "python":
            exec(body, {"__name__": "__main__"})
            ran += 1
        for line in body.splitlines() if language == "console" else ():
            done = cli(*shlex.split(line)[2:])
            assert done.exit_code == 0, done.output
            ran += 1
    assert ran


def test_the_placeholders_give_what_the_manual_says():
    text = (DOCS / "templates.md").read_text()
    braces = re.findall(r"^\| \w+ \| `(.*)` \| `(.*)` \|$", text, re.M)
    fields = re.findall(r"^\| `(.*)` \| `(.*)` \| `(.*)` \|$", text, re.M)
    cases = [(form, {"x": 2.5, "size": 0.1, "r": 470.0}, deck) for form, deck in braces]
    cases += [(form, {"x": x}, deck) for form, *decks in fields for x, deck in zip([-12345.678, -1.2345678e-5], decks)]
    assert len(cases) == 7
    for form, values, deck in cases:
        assert Template(form.encode(), "deck").render(values).decode() == deck


def test_the_python_example():
    assert (
        rbdo_sim.run(runpy.run_path(ROOT / "examples/python-api/column.py")["study"], precision=0.3).status
        == "verified"
    )


def test_every_command_and_option_is_documented():
    text, words = (DOCS / "command-line.md").read_text(), code_words("command-line.md")
    commands = dict(typer.main.get_command(app).commands)
    commands |= {f"cache {name}": command for name, command in commands.pop("cache").commands.items()}
    for name, command in commands.items():
        assert f"| `{name}` |" in text
        assert {flag for p in command.params for flag in [*p.opts, *p.secondary_opts] if flag[0] == "-"} <= words


def test_every_key_function_field_and_name_is_documented():
    schema = json.loads(cli("schema").stdout)
    assert schema == json.loads((DOCS / "study.schema.json").read_text())
    tables = [schema, *(table for name, table in schema["$defs"].items() if name != "Options")]
    assert {key for table in tables for key in table["properties"]} | set(FUNCTIONS) <= code_words(
        "study-file.md", "inputs.md", "simulators.md", "readers.md"
    )
    assert {f"--{name}".replace("_", "-") for name in Options.model_fields} <= code_words("command-line.md")
    assert {field.name for kind in (rbdo_sim.Result, Check, Calls) for field in fields(kind)} <= code_words("result.md")
    assert set(rbdo_sim.__all__) <= code_words("python.md")
    assert set(Settings.__annotations__) ^ set(Options.model_fields) == {"method", "progress"}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"

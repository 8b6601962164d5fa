"""A result outlives any fault in its figures."""

from pathlib import Path

import pytest
from support import BAR, assessed, cli, tail, write

import rbdo_sim
from rbdo_sim.pipeline import conduct, optimisation
from rbdo_sim.report import plots, record


def test_an_index_near_the_limit_is_drawn():
    result = rbdo_sim.verify(assessed("8 - a", tail(7.9)), out="out")
    assert result.status == "verified" and "could not be drawn" not in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("target", "name", "file"),
    [
        (plots, "name_rows", "report.html"),
        (record, "what_was_run", "result.json"),
        (conduct, "with_problem", "result.json"),
        (optimisation, "design_plane", "result.json"),
    ],
)
def test_no_fault_in_drawing_costs_a_result(target, name, file, monkeypatch):
    monkeypatch.setattr(target, name, lambda *_: 1 / 0)
    done = cli("run", write(BAR), "--out", "out", "--precision", 0.3)
    assert done.exit_code == 0 and "Verified" in done.stdout and "ZeroDivisionError" in Path("out", file).read_text()

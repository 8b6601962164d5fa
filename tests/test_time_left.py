"""What a user is told of waiting: the time left, and idle workers."""

import json
from pathlib import Path

import pytest
from studies import black_box, study
from support import cli, wait_until, write

import rbdo_sim
from rbdo_sim.commands.status import StatusFile
from rbdo_sim.evaluation.simulators import Simulators
from rbdo_sim.evaluation.workers import LocalWorkers
from rbdo_sim.progress import Event

HOUR = 3600.0


def events_of(given, **options):
    events = []
    return rbdo_sim.run(given, progress=events.append, **options), events


@pytest.mark.parametrize(("jobs", "batch"), [(1, 1), (64, 1), (64, 8)])
def test_the_time_left_is_near_the_waits_that_follow(monkeypatch, jobs, batch):
    """With a worker for every run, a round is one wait. The runs are still made in turn, to spare processes."""
    monkeypatch.setattr(Simulators, "seconds_per_run", lambda self: HOUR)
    monkeypatch.setattr(LocalWorkers, "run", lambda *given, run=LocalWorkers.run: run(*given[:-1], 1))
    monkeypatch.setattr("rbdo_sim.evaluation.simulators.LocalWorkers", lambda _: LocalWorkers(jobs))
    result, events = events_of(black_box("cantilever-3"), batch=batch)
    calls, count = [event.data for event in events if event.kind == "calls"], "new" if jobs == 1 else "rounds"
    timed = [data for data in calls if "seconds_left" in data]
    assert len(timed) >= len(calls) - 2 and timed[-1]["seconds_left"] < timed[0]["seconds_left"] / 3
    assert 0.6 < timed[0]["seconds_left"] / HOUR / getattr(result.calls, count) < 1.6


def test_no_time_is_foretold_for_formulas():
    _, events = events_of(study("two-conics"), pause=True, correct=False)
    assert events and not any("seconds_left" in event.data or "plan" in event.data for event in events)


def test_status_has_the_last_news_of_a_round_and_its_time_left():
    path, status = write({}), StatusFile(Path("out"), "run")
    for new, left in ((1, 9 * HOUR), (2, 5 * HOUR)):
        status(Event("calls", data={"new": new, "seconds_left": left}))
    wait_until(lambda: rbdo_sim.status("out").get("calls") == {"new": 2}, 10)
    assert "Time left: about 5.0 h" in cli("status", path, "--out", "out").stdout
    status.close("verified")
    assert "seconds_left" not in json.loads(cli("status", path, "--out", "out", "--json").stdout)


@pytest.mark.parametrize(("options", "is_told"), [({"jobs": 4}, True), ({}, False), ({"jobs": 4, "batch": 4}, False)])
def test_idle_workers_get_a_batch_suggested(options, is_told):
    result, events = events_of(black_box("two-conics"), max_calls=4, **options)
    assert any("--batch 4" in event.text for event in events) == is_told and "--batch" not in str(result.warnings)

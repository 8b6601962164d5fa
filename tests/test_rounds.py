"""How often a study waits for runs, and that its models and load cases share those waits."""

import sqlite3
import threading
import time
from collections import Counter
from types import SimpleNamespace

import pytest
from studies import black_box, study
from support import BAR, LOAD, executed, scripted, toml

import rbdo_sim
from rbdo_sim.errors import BudgetSpent, ModelFailed
from rbdo_sim.evaluation import record
from rbdo_sim.evaluation.archive import Archive
from rbdo_sim.evaluation.rounds import Rounds
from rbdo_sim.evaluation.workers import LocalWorkers, Order

CASES = {"calm": {"k": 1.0}, "wind": {"k": 1.1}, "snow": {"k": 1.2}}
QUICK = {"precision": 0.3}


@pytest.fixture
def waits(monkeypatch):
    """The size of each batch that the workers were given."""
    given, run = [], LocalWorkers.run
    monkeypatch.setattr(LocalWorkers, "run", lambda self, *batch: (given.append(batch[-1]), run(self, *batch)))
    return given


def bar(a, load, k):
    return {"stress": k * load * (1 + 0.001 * load) / a}


def loads(load, k):
    return {"force": k * load * (1 + 0.001 * load)}


def section(a, force):
    return {"stress": force / a}


def in_cases(model=bar, apart=False, **more):
    """With one check over all cases, or `apart` one for each."""
    check = BAR["limit_states"]["c"]
    checks = {case: check | {"cases": [case]} for case in CASES} if apart else {"c": check}
    given = {key: value for key, value in BAR.items() if key != "model"} | {"cases": CASES, "limit_states": checks}
    return rbdo_sim.Study(**given | ({"model": model} if model else {}) | more)


def chained(**more):
    return in_cases(None, models={"loads": {"python": loads}, "section": {"python": section}}, **more)


def as_before_joint_rounds(monkeypatch, command, given, **options):
    """A run whose record is as a release wrote it that ran its models in turn."""
    opened = record.Record.__init__

    def without_the_mark(self, *arguments):
        opened(self, *arguments)
        self.is_joint, self._unsaved = False, []

    with monkeypatch.context() as patch:
        patch.setattr(record.Record, "__init__", without_the_mark)
        return command(given, **options)


def test_rounds_are_the_times_that_workers_were_given_runs(waits):
    first, again = (rbdo_sim.run(black_box("two-conics"), batch=4).calls for _ in range(2))
    assert first.rounds == again.rounds == len(waits) and sum(waits) == first.new and not again.new


def test_runs_that_another_process_made_meanwhile_take_the_same_rounds(monkeypatch):
    first = rbdo_sim.analyze(black_box("two-conics")).calls
    recall, looks = Archive.recall, Counter()

    def at_the_second_look(archive, keys, retry_failed):
        looks.update((archive, key) for key in keys)
        return recall(archive, [key for key in keys if looks[archive, key] > 1], retry_failed)

    monkeypatch.setattr(Archive, "recall", at_the_second_look)
    again = rbdo_sim.analyze(black_box("two-conics")).calls
    assert (again.new, again.rounds) == (0, first.rounds)


def test_formulas_take_no_rounds():
    assert rbdo_sim.analyze(study("two-conics")).calls.rounds == 0


@pytest.mark.parametrize(
    ("surrogate", "apart"), [("kriging", False), ("kriging", True), ("local", True), ("none", True)]
)
def test_three_cases_wait_about_as_often_as_one(waits, surrogate, apart):
    options = QUICK | {"batch": 8, "surrogate": surrogate}
    alone = rbdo_sim.run(in_cases(cases={"snow": CASES["snow"]}), cache="alone.db", **options)
    waits.clear()
    first, again = (rbdo_sim.run(in_cases(apart=apart), **options) for _ in range(2))
    assert first.status == "verified" and first.design["a"] == pytest.approx(alone.design["a"], rel=0.01)
    assert first.calls.rounds <= 1.5 * alone.calls.rounds
    # One more wait shows what the function returns.
    assert first.calls.rounds + 1 == len(waits) and sum(waits) == first.calls.new
    assert (again.calls.rounds, again.calls.new, again.checks) == (first.calls.rounds, 0, first.checks)


def test_without_batches_the_points_are_those_of_models_that_take_turns(monkeypatch):
    before = as_before_joint_rounds(monkeypatch, rbdo_sim.run, chained(), **QUICK)
    sqlite3.connect("rbdo-cache.db", isolation_level=None).execute("DELETE FROM steps")
    joint = rbdo_sim.run(chained(), **QUICK)
    assert (joint.calls.new, joint.design, joint.checks) == (0, before.design, before.checks)
    assert joint.calls.rounds < before.calls.rounds
    assert joint.calls.rounds == sum(own.rounds for own in joint.calls.by_model.values())


def test_a_record_of_models_that_took_turns_is_followed_in_turn(monkeypatch):
    before = as_before_joint_rounds(monkeypatch, rbdo_sim.run, chained(apart=True), batch=4, **QUICK)
    again = rbdo_sim.run(chained(apart=True), batch=4, **QUICK)
    assert (again.calls.new, again.calls.rounds, again.checks) == (0, before.calls.rounds, before.checks)


@pytest.mark.parametrize("budget", [11, 40])
def test_a_budget_that_ends_within_a_round_counts_only_runs_that_were_made(budget):
    first, again = (rbdo_sim.run(chained(apart=True), batch=4, max_calls=budget).calls for _ in range(2))
    assert first.new == first.optimization + first.verification <= budget
    assert (again.new, again.optimization, again.rounds) == (0, first.optimization, first.rounds)


def test_checks_that_are_sampled_together_leave_each_other_the_budget_for_their_fed_models():
    result = rbdo_sim.verify(chained(apart=True), {"a": 3}, sampling="mcs", batch=2, max_calls=900)
    assert 894 < result.calls.new <= 900 and sum(check.samples for check in result.checks.values()) > 430


def test_jobs_bound_the_runs_of_all_cases_together():
    """No run ends until another is going, and each case asks for one."""
    meet = """touch "$HERE/going.$$"; ls "$HERE" | grep -c going >> "$HERE/widths"
    while [ $(wc -l < "$HERE/widths") -lt 2 ]; do sleep 0.01; done; sleep 0.1; rm "$HERE/going.$$"; echo g = 1"""
    path = scripted(meet, responses={"g": {"regex": r"g = (\S+)"}}, timeout=20, retries=0)
    (path.parent / "deck.tmpl").write_text("{{ a }} {{ b }} {{ k }}\n")
    path.write_text(path.read_text() + f"cases = {toml(CASES)}\n")
    result = rbdo_sim.verify(path, {"a": 5, "b": 5}, jobs=2, max_calls=3)
    assert (result.calls.new, result.calls.rounds, result.calls.failed) == (3, 1, 0)
    assert max(map(int, (path.parent / "widths").read_text().split())) == 2


def test_runs_of_several_models_that_end_at_once_are_kept_one_at_a_time():
    ended, steps = threading.Barrier(4, timeout=30), []

    def keep(_):
        steps.append("begin")
        time.sleep(0.02)
        steps.append("commit")

    LocalWorkers(4).run([Order(lambda *_: ended.wait(), None, keep) for _ in range(4)], 4)
    assert steps == ["begin", "commit"] * 4


def test_a_broken_model_costs_one_run_however_many_cases_it_has():
    path = scripted("exit 1", responses={"g": {"regex": r"g = (\S+)"}}, retries=0)
    (path.parent / "deck.tmpl").write_text("{{ a }} {{ b }} {{ k }}\n")
    path.write_text(path.read_text() + f"cases = {toml(CASES)}\n")
    result = rbdo_sim.run(path, batch=4)
    assert (result.status, executed(path), result.calls.failed) == ("model-failed", 1, 1)


def test_two_models_of_one_function_share_its_runs():
    def both(a):
        return {"g": a, "h": 2 * a}

    given = rbdo_sim.Study(
        random={"a": LOAD},
        models={name + "s": {"python": both, "responses": [name]} for name in "gh"},
        limit_states={"c": {"safe": "g + h >= 0", "pf": 0.01}},
    )
    calls = rbdo_sim.verify(given, {}, sampling="mcs", max_calls=12).calls
    assert calls.new == calls.cached == 6


def test_cases_without_kriging_get_a_batch_suggested():
    for cases, is_told in ((CASES, True), ({"snow": CASES["snow"]}, False)):
        events = []
        rbdo_sim.run(in_cases(cases=cases), surrogate="local", jobs=2, max_calls=7, progress=events.append)
        assert any("--batch 2" in event.text for event in events) == is_told


class Strands:
    """Work that asks for so many rounds of one run, on workers that only note each batch."""

    def __init__(self, fault=None):
        self.batches, self.unwound, self._fault = [], [], fault
        self.rounds = Rounds(self, SimpleNamespace(end_round=lambda: None), True, 2)

    def run(self, orders, count):
        self.batches.append("".join(orders))
        if self._fault:
            raise self._fault

    def work(self, item):
        if isinstance(item, Exception):
            raise item
        if isinstance(item, list):
            return self.rounds.together(self.work, item)
        try:
            for letter in item:
                self.rounds.run([letter], 1)
                self.rounds.end()
        finally:
            self.unwound.append(item)
        return item.upper(), threading.get_ident()


def test_strands_share_each_round_however_they_are_nested_and_stay_in_the_thread():
    strands, me = Strands(), threading.get_ident()
    found = strands.rounds.together(strands.work, ["ab", ["c", "def"], "g"], lambda item: ["ab"] * (item == "g"))
    assert strands.batches == ["acd", "be", "fg"]
    assert found == [("AB", me), [("C", me), ("DEF", me)], ("G", me)]


@pytest.mark.parametrize(("error", "batches"), [(BudgetSpent(), ["a"]), (ModelFailed(), [])])
def test_only_a_spent_budget_lets_the_runs_that_were_asked_for_go(error, batches):
    strands = Strands()
    with pytest.raises(type(error)):
        strands.rounds.together(strands.work, ["ab", error, "c"])
    assert (strands.batches, strands.unwound) == (batches, ["ab"])


def test_an_interrupt_unwinds_every_strand():
    strands = Strands(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        strands.rounds.together(strands.work, ["ab", ["c", "d"]])
    assert strands.unwound == ["ab", "c", "d"]

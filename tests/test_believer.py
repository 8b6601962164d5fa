"""Choosing runs to be made together, by believing the surrogate."""

import sqlite3

import numpy as np
import pytest
from studies import black_box, off

import rbdo_sim
from rbdo_sim.learning import Learner
from rbdo_sim.surrogates import Warping, surrogate_named

X = np.random.default_rng(0).uniform(1, 5, (14, 2))
PENDING, BETWEEN = np.array([[6.0, 6.0], [0.5, 3.0]]), np.random.default_rng(1).uniform(0.5, 6, (50, 2))


@pytest.mark.parametrize("name", ["kriging", "resonant", "local", "reduced"])
def test_a_believer_predicts_the_same_and_is_surer(name):
    warping = Warping(np.full(2, 3.0), np.full(2, 3.0), np.zeros(2))
    fit = surrogate_named(name)([warping], ["y"]).fit(X, np.sin(X[:, :1]) * X[:, 1:])
    before, believer = fit.std(BETWEEN, 0).std, fit.believing(PENDING)
    assert believer.mean(BETWEEN) == pytest.approx(fit.mean(BETWEEN), abs=0.02 * before.max())
    assert (believer.std(PENDING, 0).std < fit.std(PENDING, 0).std / 3).all()
    assert (believer.std(BETWEEN, 0).std <= 1.05 * before).all() and (fit.std(BETWEEN, 0).std == before).all()


def test_batches_have_no_padding_and_leave_no_belief_behind(monkeypatch):
    batches, run, seen = [], Learner.run, []

    def spy(learner, x, rows):
        batches.append(x)
        assert learner.runs == len(seen)
        return run(learner, x, rows)

    monkeypatch.setattr(Learner, "run", spy)
    result = rbdo_sim.run(black_box("cantilever-1", seen=seen), batch=16, correct=False, pause=True)
    assert result.converged and len(seen) == 7 + sum(map(len, batches))
    assert len(batches) <= 4 and len(batches[0]) > 8 and len(batches[-1]) < 16


@pytest.mark.parametrize(("name", "calls"), [("cantilever-3", 99), ("wavy", 94)])
def test_batches_of_eight_verify_in_few_rounds(name, calls):
    """`calls` are those of one point at a time, which takes over 30 rounds."""
    result = rbdo_sim.run(black_box(name), batch=8)
    assert result.status == "verified" and abs(off(name, result, "true")) < 0.02
    assert result.calls.rounds <= 20 and result.calls.new <= 1.6 * calls


def test_a_small_budget_gets_smaller_batches_and_a_larger_one_goes_on_from_them():
    options = {"batch": 32, "correct": False, "pause": True}
    short = rbdo_sim.run(black_box("cantilever-1"), max_calls=22, **options)
    assert short.calls.new >= 19 and abs(off("cantilever-1", short)) < 0.02
    assert rbdo_sim.run(black_box("cantilever-1"), **options).calls.cached == short.calls.new


def test_the_runs_of_padded_batches_start_the_surrogate():
    """Earlier releases filed a study's empty starting set under its fingerprint."""
    options = {"batch": 4, "correct": False, "pause": True}
    study = rbdo_sim.run(black_box("two-conics"), cache="other.db", **options).provenance["study_fingerprint"]
    rbdo_sim.run(black_box("two-conics"), **options | {"batch": 1})
    sqlite3.connect("rbdo-cache.db", isolation_level=None).execute("INSERT INTO studies VALUES (?, 1, '[]')", [study])
    assert rbdo_sim.run(black_box("two-conics"), **options).calls.reused > 0

"""How often a study waits for runs, and how long it has yet to."""

from studies import black_box, study

import rbdo_sim
from rbdo_sim.evaluation.workers import LocalWorkers


def test_rounds_are_the_times_that_workers_were_given_runs(monkeypatch):
    given, run = [], LocalWorkers.run
    monkeypatch.setattr(LocalWorkers, "run", lambda self, *job: (given.append(job[-1]), run(self, *job)))
    first, again = (rbdo_sim.run(black_box("two-conics"), batch=4).calls for _ in range(2))
    assert first.rounds == again.rounds == len(given) and sum(given) == first.new and not again.new


def test_formulas_take_no_rounds():
    assert rbdo_sim.analyze(study("two-conics")).calls.rounds == 0

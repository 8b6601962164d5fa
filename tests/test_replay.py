"""A study that is resumed with other last digits follows its record, and a record never gives a stale answer."""

import contextlib
import os
import shutil
import sqlite3
import sys
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rbdo_cache import Store
from support import BAR, DATA, LOAD, NORMAL, PLAIN, cli, limit

import rbdo_sim
from rbdo_sim import solvers
from rbdo_sim.evaluation.layout import Layout
from rbdo_sim.evaluation.record import follow_choice
from rbdo_sim.evaluation.simulators import Simulators
from rbdo_sim.evaluation.trail import Trail
from rbdo_sim.learning import Learner, loop
from rbdo_sim.learning.believer import Batch
from rbdo_sim.pipeline import stages
from rbdo_sim.pipeline.replay import wholly_as_recorded
from rbdo_sim.probability.space import Space
from rbdo_sim.problem import Problem, Site
from rbdo_sim.progress import silent
from rbdo_sim.reliability.inverse import DesignPoint
from rbdo_sim.screening.bench import Point
from rbdo_sim.screening.leads import unmasked
from rbdo_sim.screening.noise import noise_of
from rbdo_sim.solvers import Goal, Solution, subproblem
from rbdo_sim.study import Options
from rbdo_sim.surrogates import process
from rbdo_sim.surrogates.kriging import Kriging

CACHE = Path("rbdo-cache.db")
ROUGH = {"precision": 0.4, "sampling": "importance"}


def beam(w, t, load):
    if w > 5.5 and Path("no licence").exists():
        raise RuntimeError("no licence")
    return {"stress": float(f"{load * (1 + 0.001 * load) / (w * t * t) + 3 / w:.7g}")}


def study(model=beam, **changes):
    given = {
        "design": {"w": {"bounds": [0.2, 6], "start": 2}, "t": {"bounds": [1, 3], "start": 2}},
        "random": {"load": LOAD},
        "model": {"python": model, "retries": 0},
        "objective": {"minimize": "w + t"},
    }
    return rbdo_sim.Study(**given | limit("stress <= 50") | changes)


def shaken(monkeypatch, owner, name, shake):
    own = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **more: shake(own(*args, **more)))


def disturb(monkeypatch, size=1e-12):
    """As another processor would: the surrogate's predictions, the ends of searches, and each sample's last digits."""

    def other_fit(found):
        found.x = found.x - 1e6 * size
        return found

    shaken(monkeypatch, Kriging, "mean", lambda y: y * (1 + size * np.sin(1e3 * y)))
    shaken(monkeypatch, process, "minimize", other_fit)
    shaken(monkeypatch, subproblem, "_best_step", lambda found: (found[0] * (1 - size), found[1]))
    shaken(monkeypatch, Space, "points", lambda x: x * (1 + 4e-16))


def warned(command, given, **options):
    """The result, and the warnings that were told before any run was paid for."""
    events = []
    result = command(given, progress=events.append, **options)
    paid = next((i for i, e in enumerate(events) if e.kind == "calls" and e.data["new"]), None)
    return result, " ".join(e.text for e in events[:paid] if e.kind == "note" and e.text.startswith("Warning"))


def sql(statement):
    with sqlite3.connect(CACHE) as connection:
        return connection.execute(statement).fetchall()


def as_format_3():
    for statement in (
        "DROP TABLE steps",
        "ALTER TABLE models DROP COLUMN last_unrecorded",
        "DELETE FROM _sqlite_migrations WHERE name = 'format_4'",
        "PRAGMA user_version = 3",
    ):
        sql(statement)


@pytest.mark.parametrize("surrogate", ["kriging", "local", "none"])
def test_a_study_stopped_half_way_pays_only_for_the_rest_and_then_for_nothing(surrogate, monkeypatch):
    options = ROUGH | {"surrogate": surrogate}
    whole = rbdo_sim.run(study(), cache="whole.db", **options)
    half = rbdo_sim.run(study(), max_calls=whole.calls.new - 5, **options)
    disturb(monkeypatch)
    rest, warnings = warned(rbdo_sim.run, study(), **options)
    assert half.calls.new + rest.calls.new == whole.calls.new and rest.design == whole.design and not warnings
    assert rest.status == whole.status == "verified"
    assert rest.checks["c"].pf == pytest.approx(whole.checks["c"].pf, rel=1e-4)
    again = rbdo_sim.run(study(), **options)
    assert again.calls.new == 0 and (again.design, again.checks) == (rest.design, rest.checks)


def test_a_batch_is_filled_as_it_was(monkeypatch):
    options = {"batch": 8, "correct": False, "pause": True}
    before = rbdo_sim.run(study(), **options)
    disturb(monkeypatch)
    monkeypatch.setattr(Batch, "believe", lambda batch: None)  # the doubt that it leaves may be all rounding
    after = rbdo_sim.run(study(), **options)
    assert after.calls.new == 0 and after.design == before.design


def test_runs_that_only_teach_are_followed_wherever_a_tie_has_put_them(monkeypatch):
    options = {"correct": False, "pause": True}
    before = rbdo_sim.run(study(), **options)
    disturb(monkeypatch)
    moves = iter([0, 0, 0.5])
    shaken(monkeypatch, Learner, "runnable", lambda x: x * (1 + next(moves, 0)))
    after = rbdo_sim.run(study(), **options)
    assert next(moves, None) is None and after.calls.new == 0 and after.design == before.design


def astray(monkeypatch, at):
    """One solve ends far away, infeasible and with other design points. Gives what is left of a count up to it."""
    count = iter(range(at + 1))

    def elsewhere(found):
        if next(count, None) != at:
            return found
        points = {row: (replace(some[0], site=Site(row, -some[0].u)),) for row, some in found.points.items()}
        return replace(found, design=found.design * 1.3, points=points, trouble="none is feasible", blocking=("c",))

    shaken(monkeypatch, solvers, "sharing_targets", elsewhere)
    return count


@pytest.mark.parametrize("surrogate", ["kriging", "local"])
def test_a_solve_is_followed_however_far_last_digits_send_it(surrogate, monkeypatch):
    options = {"correct": False, "pause": True, "surrogate": surrogate}
    before = rbdo_sim.run(study(), **options)
    disturb(monkeypatch)
    count = astray(monkeypatch, 2)
    after = rbdo_sim.run(study(), **options)
    assert next(count, None) is None and after.calls.new == 0 and after.design == before.design and after.converged


def test_a_far_solve_is_not_put_down_to_last_digits_that_never_differed(monkeypatch):
    options = {"correct": False, "pause": True}
    with monkeypatch.context() as release:
        astray(release, 1)
        faulty = rbdo_sim.run(study(), **options)
    mended, fresh = (rbdo_sim.run(study(), cache=name, **options) for name in (CACHE, "fresh.db"))
    assert mended.history == fresh.history != faulty.history


@contextlib.contextmanager
def recorded(has_drifted=False):
    """One command, which keeps its steps."""
    with contextlib.ExitStack() as stack:
        record = Simulators(study()._define(), Options(cache=CACHE), silent, stack, "study").record
        record.has_drifted = has_drifted
        yield record
        record.save()


def test_a_recorded_solve_comes_back_whole_with_fresh_tangents_and_only_for_its_own_goal():
    space, site = study()._define().space, Site(1, np.array([2.5]), np.array([0.3]))
    problem = SimpleNamespace(space=space, tangents=lambda design, sites: [design[0]])
    point = DesignPoint(site, 2.5, "stale", -0.1, site.u, trouble="it did not converge")
    given = {"design": np.array([5.0, 1.5]), "objective_margin": -6.5, "trouble": "ü", "blocking": ("c",)}
    given |= {"indices": {"c": -np.inf}, "component_targets": {"d": 0.1}, "shares": {1: 0.5}, "raises": {1: 0.2}}
    given |= {"divided_at": np.ones(2), "left_out": frozenset([np.int64(3)]), "is_stalled": True}
    assert {*given, "points", "state"} == {field.name for field in fields(Solution)}
    goal, own = Goal({"c": 2.5}, np.full(2, 2.0), space.lower, space.upper), Solution(np.ones(2), -2.0, state="own")
    with recorded():
        wholly_as_recorded(lambda *_: Solution(**given, points={1: (point,)}), problem, goal)
    with recorded(has_drifted=True):
        found = wholly_as_recorded(lambda *_: own, problem, goal)
    np.testing.assert_equal(
        asdict(found), asdict(Solution(**given, points={1: (replace(point, tangent=5.0),)}, state="own"))
    )
    for other in (replace(goal, betas={"c": 2.0}), replace(goal, upper=goal.start)):
        with recorded(has_drifted=True):
            assert wholly_as_recorded(lambda *_: own, problem, other) is own


def test_choices_are_followed_in_turn_and_only_among_the_same_things():
    with recorded() as record:
        assert [follow_choice("tie", [one], [4, 5, 6]) for one in (4, 5, 6)] == [[4], [5], [6]] and not record.place
    with recorded() as record:
        assert [follow_choice("tie", [6], [6, 5, 4]) for _ in range(2)] == [[4], [5]] and record.has_drifted
        assert follow_choice("tie", [4], [4, 6, 7]) == [4]


def test_a_record_without_details_is_followed_and_gains_none_from_another_processor(monkeypatch):
    options = {"correct": False, "pause": True, "surrogate": "local"}
    before = rbdo_sim.run(study(), **options)
    assert sql("DELETE FROM steps WHERE kind GLOB '* [0-9]* of *' RETURNING kind")
    steps = sql("SELECT name FROM steps")
    disturb(monkeypatch)
    after = rbdo_sim.run(study(), **options)
    assert after.calls.new == 0 and after.design == before.design and sql("SELECT name FROM steps") == steps


def members(area, load):
    return {"stress": np.repeat(load / area, 2)}


def like_members():
    given = {
        "design": {"area": {"size": 7, "bounds": [1, 20], "start": 8}},
        "random": {"load": {"dist": "normal", "mean": 100, "std": 10, "size": 7}},
        "model": {"python": members},
        "objective": {"minimize": "sum(area)"},
    }
    return rbdo_sim.Study(**given | limit("stress <= 30", pf=0.01))


def spokes(w, p, q):
    angles = np.arange(80) * np.pi / 40
    return {"stress": (100 + p * np.cos(angles) + q * np.sin(angles)) / w}


def wheel():
    given = {"design": {"w": {"bounds": [1, 20], "start": 5}}, "random": {"p": NORMAL, "q": NORMAL}}
    return rbdo_sim.Study(**given, model={"python": spokes}, objective={"minimize": "w"}, **limit("stress <= 30"))


@pytest.mark.parametrize(("make", "surrogate"), [(like_members, "local"), (wheel, "none")])
def test_ties_among_like_members_fall_as_they_did(make, surrogate, monkeypatch):
    options = {"correct": False, "pause": True, "surrogate": surrogate}
    monkeypatch.setattr(sys.modules["rbdo_sim.learning.review"], "MOST_SCREENED", 3)
    before, exact = rbdo_sim.run(make(), **options), Problem.tangents

    def nudged(problem, design, sites, *args, **more):
        found = zip(exact(problem, design, sites, *args, **more), np.sin([2.3 * site.row for site in sites]).tolist())
        return [replace(one, margin=one.margin + 1e-12 * k, by_u=one.by_u * (1 + 1e-15 * k)) for one, k in found]

    monkeypatch.setattr(Problem, "tangents", nudged)
    # What a nudge changes only now and then.
    monkeypatch.setattr(sys.modules["rbdo_sim.learning.review"], "MOST_SCREENED", 2)
    monkeypatch.setattr("rbdo_sim.reliability.linearised.CLOSE_IF_NEAR", 0.98)
    monkeypatch.setattr("rbdo_sim.solvers.series.better_raises", lambda *_: {1: 0.3})
    monkeypatch.setattr("rbdo_sim.learning.anchors.UNWITNESSED", 0.5)
    after = rbdo_sim.run(make(), **options)
    assert after.calls.new == 0 and after.design == before.design


def test_the_same_corner_is_run_twice_whichever_seems_the_nearest(monkeypatch):
    def with_another_nearest(bench, network, corners):
        return noise_of(bench, network, corners._replace(margins=np.roll(corners.margins, 1, axis=0)))

    rbdo_sim.verify(study(), design={"w": 1, "t": 1.8}, **ROUGH)
    monkeypatch.setattr("rbdo_sim.screening.screen.noise_of", with_another_nearest)
    assert rbdo_sim.verify(study(), design={"w": 1, "t": 1.8}, **ROUGH).calls.new == 0


def test_a_failed_point_counts_twice_if_rounding_had_made_it_two():
    def ask(loads):
        with contextlib.ExitStack() as stack:
            simulators = Simulators(study()._define(), Options(cache=CACHE), silent, stack, "study")
            (evaluator,), inputs = simulators.evaluators.values(), Layout(dict.fromkeys(["w", "t", "load"]))
            trail = Trail(simulators.record, evaluator, inputs, dict.fromkeys(inputs.names, 1.0))
            for point in [[2, 2, loads[0]], *([6, 2, load] for load in loads)]:
                evaluator.runs([inputs.point(trail.followed(np.array([point]))[0])])
            return simulators.ledger.calls()

    Path("no licence").touch()
    low, middle, high = 100 + np.spacing(100.0) * np.arange(3)
    assert ask([low, high]).failed == 2
    again = ask([middle, middle])
    assert (again.failed, again.new) == (2, 0)


def first(a, load, k):
    return {"force": k * load * (1 + 0.01 * a)}


def second(a, force, stream):
    return {"stress": force / a + 0.01 * np.random.default_rng(stream).standard_normal()}


@pytest.mark.parametrize("command", [rbdo_sim.verify, partial(rbdo_sim.analyze, method="mcs"), rbdo_sim.sensitivity])
def test_other_commands_replay_with_cases_fed_inputs_and_seeds(command, monkeypatch):
    models = {"first": {"python": first}, "second": {"python": second, "seed": "stream"}}
    given = {key: value for key, value in BAR.items() if key != "model"} | {"models": models}
    chain = rbdo_sim.Study(**given, cases={"calm": {"k": 0.8}, "storm": {"k": 1}})
    before = command(chain, max_calls=100)
    disturb(monkeypatch)
    after = command(chain, max_calls=100)
    assert before.calls.new and after.calls.new == 0 and after.status == before.status


def test_an_older_cache_gains_a_record_and_until_then_warns(monkeypatch):
    options = {"correct": False, "pause": True}
    before = rbdo_sim.run(study(), **options)
    as_format_3()
    with monkeypatch.context() as other:
        disturb(other)
        strayed, warnings = warned(rbdo_sim.run, study(), **options)
    assert strayed.calls.new and "no record" in warnings
    assert rbdo_sim.run(study(), **options).calls.new == 0  # the other processor has left nothing to follow
    disturb(monkeypatch)
    after = rbdo_sim.run(study(), **options)
    assert after.calls.new == 0 and after.design == before.design


def test_a_replay_that_leaves_its_record_says_so_and_both_paths_replay(monkeypatch):
    options = PLAIN | {"pause": True}
    before = rbdo_sim.run(study(), **options)
    with monkeypatch.context() as release:
        release.setattr("rbdo_sim.evaluation.differences.STEP_SIMULATED", 2e-3)
        other, warnings = warned(rbdo_sim.run, study(), **options)
        assert other.calls.new and "has left the path" in warnings
        again = rbdo_sim.run(study(), **options)
        assert again.calls.new == 0 and again.design == other.design
    again = rbdo_sim.run(study(), **options)
    assert again.calls.new == 0 and again.design == before.design


def test_the_runs_that_a_budget_ended_with_count_among_those_left_behind():
    with recorded() as record:
        record.follow("design", np.ones(1), np.zeros(1))
        last, record._ledger.budget = record.place, 0
        record.save()
    with recorded() as record:
        assert last in record.places_ahead()
        record.follow("design", np.ones(1), np.zeros(1))
        assert last not in record.places_ahead()


def test_whether_kriging_needs_another_run_is_decided_as_it_was(monkeypatch):
    before = rbdo_sim.run(study(), **ROUGH)
    disturb(monkeypatch)
    monkeypatch.setattr(loop, "acquire", lambda *_: [])
    again = rbdo_sim.run(study(), **ROUGH)
    assert again.calls.new == 0 and again.design == before.design


def test_a_hint_is_probed_where_it_was_whichever_way_a_dome_seems_to_slope():
    def probe(slope):
        def guessed(u, z):
            return 9 - (u**2).sum(axis=1, keepdims=True)

        bench = SimpleNamespace(
            gradients=np.array(slope)[:, None], radius=1, clear=[4.5], guessed=guessed, within_reach=np.asarray
        )
        with recorded():
            return unmasked(bench, Point(np.array([3.0, 0.5]), np.zeros(0)), 0)

    first = probe([1e-9, 0])
    assert np.array_equal(probe([1e-9, 1e-9]), first) and first[1] == 0.5


def test_a_model_without_a_fingerprint_may_have_changed_so_no_record_is_followed():
    database = sqlite3.connect(":memory:", check_same_thread=False)
    database.execute("CREATE TABLE steel AS SELECT 50.0 AS strength")

    def material(load):
        return {"allowed": database.execute("SELECT strength FROM steel").fetchone()[0] + 0 * load}

    given = {key: BAR[key] for key in ("design", "random", "objective")} | limit("stress <= allowed")
    models = {"bar": BAR["model"] | {"cost": "expensive"}, "material": {"python": material, "vectorized": True}}
    before = rbdo_sim.run(rbdo_sim.Study(**given, models=models), pause=True)
    database.execute("UPDATE steel SET strength = 49.999")
    after = rbdo_sim.run(rbdo_sim.Study(**given, models=models), pause=True)
    assert after.design["a"] / before.design["a"] == pytest.approx(50 / 49.999, abs=5e-6)


def test_the_samples_are_of_the_very_design_that_is_reported(monkeypatch):
    rbdo_sim.run(study(), **PLAIN)
    # A design that the record cannot account for, and far nearer to the recorded one than any tolerance.
    shaken(monkeypatch, stages, "_solution", lambda found: replace(found, design=found.design * (1 + 1e-10)))
    result = rbdo_sim.run(study(), **PLAIN)
    widths = [run.inputs["w"] for run in Store(CACHE).every_run(1)]
    assert widths.count(result.design["w"]) > result.checks["c"].samples > 0


def tuned(frequency):
    return {"error": frequency - 1e7}


def test_samples_that_scatter_far_less_than_their_size_each_get_a_run(monkeypatch):
    models = {"crystal": {"formulas": {"frequency": "1e7 + 0.1 * a"}}, "filter": {"python": tuned}}
    given = rbdo_sim.Study(random={"a": NORMAL}, models=models, **limit("error <= 0.1", pf=0.1))
    measure = partial(rbdo_sim.verify, given, sampling="mcs")
    straight, few = measure(max_calls=200, cache="straight.db"), measure(max_calls=20)
    shaken(monkeypatch, Space, "points", lambda x: x * (1 + 1e-7))  # or the sum would round it away
    more = measure(max_calls=200)
    assert more.status == "unverified" and more.checks["c"].pf == straight.checks["c"].pf
    assert few.calls.new + more.calls.new == straight.calls.new > more.checks["c"].samples


def test_a_run_that_no_longer_fails_ends_the_record():
    options = PLAIN | {"pause": True, "start": {"w": 5.499}}
    Path("no licence").touch()
    failing = rbdo_sim.run(study(), **options)
    Path("no licence").unlink()
    retried, fresh = (rbdo_sim.run(study(), retry_failed=True, cache=name, **options) for name in (CACHE, "fresh.db"))
    assert failing.calls.failed and not retried.calls.failed and retried.design == fresh.design != failing.design


@pytest.mark.parametrize("is_mended", [True, False])
def test_there_is_no_advice_to_stop_where_a_retry_has_led_off_the_record(is_mended, monkeypatch):
    options, events = PLAIN | {"pause": True, "start": {"w": 5.499 if is_mended else 2}}, []
    Path("no licence").touch()
    rbdo_sim.run(study(), **options)
    Path("no licence").unlink()
    if not is_mended:
        monkeypatch.setattr("rbdo_sim.evaluation.differences.STEP_SIMULATED", 2e-3)
    rbdo_sim.run(study(), retry_failed=True, progress=events.append, **options)
    told = " ".join(event.text for event in events if event.kind == "note")
    assert ("now works" in told) == is_mended and ("stop now" in told) != is_mended


def test_stored_runs_come_in_the_order_in_which_they_are_asked_for():
    """Poles are sought among the latest runs, which must be the same ones in a replay."""
    points = [{"w": w, "t": 2.0, "load": 100.0} for w in np.linspace(1, 5, 9).tolist()]
    for _ in range(2):
        with contextlib.ExitStack() as stack:
            (evaluator,) = Simulators(study()._define(), Options(cache=CACHE), silent, stack).evaluators.values()
            evaluator.runs(points)
            assert [run.inputs for run in evaluator.asked()] == points


def test_pruning_a_model_takes_its_records():
    rbdo_sim.analyze(study())
    assert sql("SELECT count(*) FROM steps") != [(0,)]
    assert cli("cache", "prune", CACHE, "--model", 1, "--yes").exit_code == 0
    assert sql("SELECT count(*) FROM steps") == [(0,)]


def test_cheap_models_leave_no_record():
    rbdo_sim.analyze(rbdo_sim.Study(**BAR))
    assert sql("SELECT count(*) FROM steps") == [(0,)]


def test_an_older_cache_that_may_not_be_written_replays(monkeypatch):
    rbdo_sim.analyze(study())
    as_format_3()
    before = CACHE.read_bytes()
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert rbdo_sim.analyze(study()).calls.new == 0 and CACHE.read_bytes() == before


def test_format_4_still_serves_its_runs_and_its_record(monkeypatch):
    shutil.copytree(DATA / "format-4", "old")
    assert rbdo_sim.check("old/study.toml", cache="old/cache.db").calls.new == 0
    disturb(monkeypatch)
    result, warnings = warned(rbdo_sim.run, "old/study.toml", cache="old/cache.db", correct=False, pause=True)
    assert result.calls.cached and (result.calls.new == 0 or "has left the path" in warnings)  # as a new method may

"""A reader's max or min, solved on its rows."""

import sqlite3

import numpy as np
import pytest
from projects import files, opened
from rbdo_adapters.reading.readings import Tally

import rbdo_sim
from rbdo_sim.evaluation.peaks import Regrouped, Rows, Watch
from rbdo_sim.study.peaks import splittable

# Two bars, of which the weaker governs. The best design has both at the limit, just on the kink.
BARS = "print 1, P / a; print 2, 0.7 * P / b; print 3, 0.1 * P / b"
LOAD = 100 + 10 * 2.3263
QUICK = {"correct": False, "precision": 0.5}


def bar_tables(rows=BARS, safe="peak / fy <= 1", reduce="max"):
    files({"bars.awk": f'BEGIN {{ print "stresses"; {rows} }}'})
    return {
        "design": {"a": {"bounds": [1, 9], "start": 4}, "b": {"bounds": [1, 9], "start": 3}},
        "random": {"P": {"dist": "normal", "mean": 100, "std": 10}, "S": {"dist": "normal", "mean": 50, "std": 20}},
        "constants": {"fy": 50, "minus": -1, "limits": [50, 60]},
        "model": {
            "command": "awk -v a={{a}} -v b={{b}} -v P={{P}} -f bars.awk",
            "responses": {"peak": {"after": "stresses", "value": "c2", "reduce": reduce}},
        },
        "objective": {"minimize": "a + b"},
        "limit_states": {"c": {"safe": safe, "pf": 0.01}},
    }


def bars(rows=BARS, safe="peak / fy <= 1", reduce="max", **more):
    return rbdo_sim.Study(**bar_tables(rows, safe, reduce) | more)


def solved(study, **options):
    """The result, and what was said of the rows."""
    events = []
    result = rbdo_sim.run(study, progress=events.append, **QUICK | options)
    return result, [event.text for event in events if event.kind == "note" and "rows" in event.text]


@pytest.mark.parametrize("reduce", ["max", "min"])
@pytest.mark.parametrize("batches", [[7], [3, 97], [101], [1] * 450, [8192, 8192, 5], [5, 30_000]])
def test_the_groups_are_few_and_their_extreme_is_the_response(reduce, batches):
    values, tally = np.random.default_rng(0).normal(size=sum(batches)), Tally(reduce)
    for batch in np.split(values, np.cumsum(batches)[:-1]):
        tally.add(batch.tolist(), [""] * len(batch))
    reading, extreme = tally.reading(), getattr(np, reduce)
    assert reading.value == extreme(reading.groups) == extreme(values) and reading.rows == len(values)
    width = 2 ** max(int(np.ceil(np.log2(len(values) / 100))), 0)
    assert list(reading.groups) == [extreme(values[i : i + width]) for i in range(0, len(values), width)]


@pytest.mark.parametrize(
    ("safe", "reduce", "is_sure"),
    [
        ("peak < S", "max", True),
        ("1.5 * peak + 3 <= fy", "max", True),
        ("peak / (P * sqrt(a)) <= 1", "max", True),
        ("-peak >= -fy", "max", True),
        ("2 * peak >= fy", "min", True),
        ("peak >= fy", "max", False),
        ("peak <= fy", "min", False),
        ("peak / S <= 1", "max", False),
        ("minus * peak <= 1", "max", False),
        ("fy / peak >= 1", "max", False),
        ("peak <= limits", "max", False),
        ("peak <= min(limits)", "max", False),
        ("abs(peak) <= fy", "max", False),
        ("peak * peak <= fy", "max", False),
        ("peak - 2 * peak <= fy", "max", False),
    ],
)
def test_only_a_sure_equivalence_is_used(safe, reduce, is_sure):
    assert splittable(bars(safe=safe, reduce=reduce)._define()) == ({"c": "peak"} if is_sure else {})


def test_a_systems_limit_state_stays_whole():
    assert not splittable(bars(systems={"s": {"fails": "c", "pf": 0.1}})._define())


def test_the_kink_is_found_the_result_knows_no_rows_and_stored_runs_replay():
    result, notes = solved(bars())
    assert notes == ["Different rows govern peak, so the design is sought on its rows."]
    assert result.design == pytest.approx({"a": LOAD / 50, "b": 0.7 * LOAD / 50}, rel=5e-3)
    assert result.calls.optimization <= 25 and isinstance(result.responses["peak"], float)
    assert not any(word in str(result.to_dict()) for word in ("peak[", "c[", "governing_element", "indices"))
    assert not any(warning.startswith("b changes nothing") for warning in result.warnings)
    # As an earlier release stored them.
    sqlite3.connect("rbdo-cache.db").execute("UPDATE runs SET notes = '{}'").connection.commit()
    again = solved(bars())[0]
    assert (again.design, again.checks, again.calls.new) == (result.design, result.checks, 0)


@pytest.mark.parametrize(
    "rows",
    [
        "print 1, P / a / b; print 2, 0.7 * P / a / b",
        BARS + "; if (b != 3) print 4, 0",
        "if (b != 3) { print 1, 0.1 * P / b; print 2, 0.7 * P / b; print 3, P / a } else { " + BARS + " }",
    ],
    ids=["moving together", "remeshed", "renumbered"],
)
def test_rows_that_would_not_help_are_not_used(rows):
    assert solved(bars(rows), max_calls=8)[1] == []


def test_rows_that_change_later_are_given_up_for_good():
    with opened(bar_tables(BARS + "; if (a > 8) print 4, 0")) as context:
        (port,), peaks = context.network.ports.values(), context.network.simulators.peaks
        with peaks.watching():
            with pytest.raises(Regrouped):
                port.values(np.array([[4, 3, 100], [3, 3, 100], [4, 2, 100], [4, 3, 110.0]]))
            assert peaks.groups == {"peak": 3}
            with pytest.raises(Regrouped):
                port.values(np.array([[9, 3, 100.0]]))
            assert port.values(np.array([[4, 1, 100.0]])).tolist() == [[70]] and not peaks.groups


def test_rows_that_have_once_changed_their_count_are_never_trusted_again():
    watch, values = Watch(1, 1), np.arange(1.0, 4)
    for i, rows in enumerate([Rows(3, values), Rows(3, values), Rows(4, np.ones(4)), Rows(3, values[::-1])]):
        watch.see(str(i), np.full(1, i), rows)
    assert not watch.is_steady


@pytest.mark.parametrize("sign", [1, -1])
def test_a_run_without_its_rows_keeps_its_exact_value(sign):
    watch = Watch(sign, 1)
    watch.see("near", np.zeros(1), Rows(3, sign * np.array([1.0, 3.0, 2.0])))
    watch.see("far", np.full(1, 9), Rows(3, sign * np.array([5.0, 1.0, 1.0])))
    for rows in (None, Rows(4, np.ones(4))):
        assert (sign * watch.groups("odd", np.ones(1), sign * 0.1, rows)).tolist() == [0.1 - 2, 0.1, 0.1 - 1]

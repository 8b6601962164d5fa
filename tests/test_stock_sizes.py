"""Many discrete variables and catalogues."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from structures import SIZES, lightest_springs, normal, springs, springs_pf
from studies import fresh
from support import PLAIN

import rbdo_sim

# By area, the section modulus does not rise all the way.
SECTIONS = {"a": (10, 34), "b": (13, 53), "c": (16, 77), "d": (25, 106), "e": (20, 109), "f": (24, 146), "g": (31, 200)}


@pytest.mark.parametrize("count", [6, 25])
def test_stock_sizes_reach_the_exact_optimum(count):
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**springs(count)), **PLAIN)
    assert result.converged and result.objective == lightest_springs(count) and springs_pf(result.design["k"]) < 1e-3
    assert "local search" in result.details["choices"][0]


def test_wide_integers_and_a_continuous_variable_are_chosen_together():
    given = springs(6, bounds=[1, 5000], integer=True)
    given["design"]["t"] = {"bounds": [0.001, 1]}
    given |= {"model": {"formulas": {"u": "P * mean(share / k) / t"}}, "objective": {"minimize": "sum(k) + 1e5 * t"}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), **PLAIN)
    assert result.converged and result.objective == pytest.approx(
        2 * np.sqrt(1e5 * lightest_springs(6, None)), rel=0.01
    )


@pytest.mark.parametrize("surrogate", ["local", "none"])
def test_a_black_box_sees_only_listed_sizes(surrogate):
    seen = set()

    def stretch(k, P):
        seen.update(k.tolist())
        return {"u": P * np.mean((1 + np.arange(8) / 8) / k)}

    study = rbdo_sim.Study(**springs(8) | {"model": {"python": stretch, "version": "1"}})
    result = fresh(rbdo_sim.run, study, surrogate=surrogate)
    assert result.status == "verified" and result.objective <= 1.03 * lightest_springs(8) and seen <= set(SIZES)


def test_a_spent_budget_gives_the_best_sizes_so_far():
    study = rbdo_sim.Study(**springs(25, values=SIZES, start=8))
    whole = fresh(rbdo_sim.run, study, **PLAIN)
    cut = fresh(rbdo_sim.run, study, **PLAIN, max_calls=whole.calls.optimization - 1)
    assert cut.status == "unverified" and springs_pf(cut.design["k"]) < 1e-3 and cut.objective < 1.03 * whole.objective


@pytest.mark.parametrize("surrogate", ["kriging", "local", "none"])
def test_sections_are_the_lightest_of_all_combinations(surrogate, capfd):
    Path("sections.csv").write_text("name,A,W\n" + "".join(f"{k},{a},{w}\n" for k, (a, w) in SECTIONS.items()))
    seen, arms = set(), np.array([1.0, 0.6, 0.3])

    def frame(parts, M):
        seen.update(zip(parts.A.tolist(), parts.W.tolist()))
        return {"give": M * np.sum(arms / parts.W)}

    study = rbdo_sim.Study(
        design={"parts": {"catalogue": "sections.csv", "size": 3}},
        random={"M": normal(100, 10)},
        model={"python": frame, "version": "1"},
        objective={"minimize": "sum(parts.A)"},
        limit_states={"c": {"safe": "give <= 2.5", "beta": 3}},
    )
    safe = (
        rows for rows in itertools.product(SECTIONS.values(), repeat=3) if 131 * arms @ [1 / w for _, w in rows] <= 2.5
    )
    result = fresh(rbdo_sim.run, study, surrogate=surrogate)
    assert result.status == "verified" and result.objective == min(sum(a for a, _ in rows) for rows in safe)
    assert seen <= set(SECTIONS.values()) and not capfd.readouterr().out


def test_sizes_that_must_move_in_pairs_are_found_from_the_relaxed_design():
    formula = "P * (mean(share / k) + 0.05 * sum((k[:3] - k[3:])^2))"
    given = springs(6, values=SIZES, start=8) | {"model": {"formulas": {"u": formula}}}
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), **PLAIN)
    assert result.converged and result.objective <= 1.06 * lightest_springs(6)

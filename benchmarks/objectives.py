"""Objectives with statistics in them, on problems whose exact objective is known at every design.

python benchmarks/objectives.py [SEEDS] [NAME ...]
"""

import itertools
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

import rbdo_sim


class Question(NamedTuple):
    """`exact` takes the design's numbers in order. It is infinite where a constraint or a target is broken."""

    tables: dict[str, Any]
    exact: Callable[..., float]
    sign: int = 1  # -1 to maximise


def normal(mean: float, std: float) -> dict[str, Any]:
    return {"dist": "normal", "mean": mean, "std": std}


def tie(start: float, cov: float, consequence: float) -> Question:
    spread = np.sqrt(2 * np.log1p(cov**2))
    tables = {
        "design": {"a": {"bounds": [0.2, 8], "start": start}},
        "random": {k: {"dist": "lognormal", "mean": mean, "cov": cov} for k, mean in (("load", 100), ("fy", 50))},
        "model": {"formulas": {"stress": "load / a"}},
        "objective": {"minimize": f"a + {consequence} * pf(c)"},
        "limit_states": {"c": {"safe": "stress <= fy"}},
    }
    return Question(tables, lambda a: a + consequence * stats.norm.sf(np.log(a / 2) / spread))


def beam_index(w: float, t: float) -> float:
    across, down = 600 / (w**2 * t), 600 / (w * t**2)
    return float((40e3 - 500 * across - 1000 * down) / np.sqrt(2000**2 + (100 * across) ** 2 + (100 * down) ** 2))


BEAM = {
    "design": {"w": {"bounds": [1, 5], "start": 2}, "t": {"bounds": [1, 6], "start": 2}},
    "random": {"Px": normal(500, 100), "Py": normal(1000, 100), "S": normal(40e3, 2000)},
    "model": {"formulas": {"stress": "600 / (w * t) * (Px / w + Py / t)"}},
    "limit_states": {"c": {"safe": "stress <= S"}},
}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def two_valleys(x: float) -> float:
    at = x + 0.25 * NODES
    y = 2 - np.exp(-((at - 1) ** 2) / 0.1) - 0.8 * np.exp(-((at - 3) ** 2) / 2)
    return float(WEIGHTS @ y + 2 * np.sqrt(WEIGHTS @ (y - WEIGHTS @ y) ** 2))


def members(*a: float) -> float:
    return float(sum(a) + 500 * (1 - np.prod(stats.norm.cdf((50 * np.array(a) - [100, 60, 30]) / 10))))


def shaky(a: float, load: float, seed: int) -> dict[str, float]:
    return {"stress": (load + 6 * np.random.default_rng(seed).standard_normal()) / a}


def snapping(a: float, load: float, gap: float) -> dict[str, float]:
    return {"stress": load / a + 100 * (gap > a)}


def flagged(a: float, load: float) -> dict[str, float]:
    return {"ok": float(load <= 50 * a)}


BAR = {
    "design": {"a": {"bounds": [1, 6]}},
    "random": {"load": normal(100, 10)},
    "objective": {"minimize": "a + 200 * pf(c)"},
    "limit_states": {"c": {"safe": "stress <= 50"}},
}
QUESTIONS = {
    "tie": tie(6, 0.15, 1e3),
    "tie from an unsafe start": tie(0.5, 0.15, 1e6),
    "tie of little scatter": tie(0.5, 0.005, 1e3),
    "tie that is cheap to lose": tie(6, 0.15, 1),
    "beam": Question(
        BEAM | {"objective": {"minimize": "w * t + 3000 * pf(c)"}},
        lambda w, t: w * t + 3000 * stats.norm.sf(beam_index(w, t)),
    ),
    "beam under a target too": Question(
        BEAM
        | {"objective": {"minimize": "w * t + 30 * pf(c)"}, "limit_states": {"c": {"safe": "stress <= S", "beta": 3}}},
        lambda w, t: w * t + 30 * stats.norm.sf(beam_index(w, t)) if beam_index(w, t) >= 3 else np.inf,
    ),
    "most reliable beam": Question(
        BEAM | {"objective": {"maximize": "beta(c)"}, "constraints": {"mass": "w * t <= 10"}},
        lambda w, t: beam_index(w, t) if w * t <= 10.00001 else -np.inf,
        -1,
    ),
    "three members in series": Question(
        {
            "design": {"a": {"size": 3, "bounds": [0.5, 6]}},
            "random": {"load": {"size": 3, "dist": "normal", "mean": [100, 60, 30], "std": 10}},
            "model": {"formulas": {"stress": "load / a"}},
            "objective": {"minimize": "sum(a) + 500 * pf(c)"},
            "limit_states": {"c": {"safe": "stress <= 50"}},
        },
        members,
    ),
    "two valleys": Question(
        {
            "design": {"x": {"bounds": [0, 5], "start": 1, "dist": "normal", "std": 0.25}},
            "model": {"formulas": {"y": "2 - exp(-(x - 1)^2 / 0.1) - 0.8 * exp(-(x - 3)^2 / 2)"}},
            "objective": {"minimize": "expected(y) + 2 * std(y)"},
            "options": {"search": "global"},
        },
        two_valleys,
    ),
    "on target with least scatter": Question(
        {
            "design": {"g": {"bounds": [0.5, 5]}, "h": {"bounds": [0, 4]}},
            "random": {"p": normal(1, 0.2), "q": {"dist": "gumbel", "mean": 1, "std": 0.3}},
            "model": {"formulas": {"y": "g * p + h * q"}},
            "objective": {"minimize": "(expected(y) - 5)^2 + std(y)^2"},
        },
        lambda g, h: (g + h - 5) ** 2 + 0.04 * g**2 + 0.09 * h**2,
    ),
    "a kink in the loss": Question(
        BAR
        | {
            "model": {"formulas": {"over": "max(load / a - 40, 0)"}},
            "objective": {"minimize": "a + expected(over)"},
            "limit_states": {},
        },
        lambda a: a + 10 / a * (stats.norm.pdf(4 * a - 10) - (4 * a - 10) * stats.norm.sf(4 * a - 10)),
    ),
    "noise": Question(
        BAR
        | {
            "model": {"python": shaky, "seed": "seed"},
            "objective": {"minimize": "10 * a + expected(stress) + 3 * std(stress)"},
            "limit_states": {},
        },
        lambda a: 10 * a + (100 + 3 * np.hypot(10, 6)) / a,
    ),
    "a hidden snap": Question(
        BAR | {"model": {"python": snapping}, "random": {"load": normal(100, 10), "gap": normal(0, 1)}},
        lambda a: a + 200 * (1 - stats.norm.cdf(5 * a - 10) * stats.norm.cdf(a)),
    ),
    "a flag": Question(
        BAR | {"model": {"python": flagged}, "limit_states": {"c": {"safe": "ok > 0.5"}}},
        lambda a: a + 200 * stats.norm.sf(5 * a - 10),
    ),
}


def best(question: Question) -> float:
    entries = question.tables["design"].values()
    bounds = [entry["bounds"] for entry in entries for _ in range(entry.get("size", 1))]
    found = optimize.differential_evolution(
        lambda x: question.sign * question.exact(*x), bounds, seed=0, tol=1e-7, polish=False
    )
    return float(question.sign * found.fun)


def solved(question: Question, cost: str, seed: int) -> tuple[rbdo_sim.Result, float]:
    """And the exact objective of its design."""
    with tempfile.TemporaryDirectory() as folder:
        tables = question.tables | {"model": question.tables["model"] | {"cost": cost}}
        result = rbdo_sim.run(rbdo_sim.Study(**tables, folder=folder), seed=seed)
    return result, question.exact(*np.hstack(list(result.design.values())))


def main(seeds: int, names: list[str]) -> None:
    print("| Problem | Model | Verified | Interval holds | Worst excess | Most calls | Seconds |\n|" + "---|" * 7)
    for name, cost in itertools.product(names or QUESTIONS, ("expensive", "cheap")):
        question, began = QUESTIONS[name], time.process_time()
        if cost == "cheap" and "formulas" not in question.tables["model"]:
            continue
        runs = [solved(question, cost, seed) for seed in range(seeds)]
        seconds, least = (time.process_time() - began) / seeds, best(question)
        verified = [(run, exact) for run, exact in runs if run.status == "verified"]
        measured = [(run.details["measured_objective"], exact) for run, exact in verified]
        holding = sum(found["low"] - 1e-9 <= exact <= found["high"] + 1e-9 for found, exact in measured)
        excess = max((question.sign * (exact - least) / abs(least) for _, exact in verified), default=np.nan)
        calls = f"{max(run.calls.new for run, _ in runs):,}" if cost == "expensive" else "-"
        print(f"| {name} | {cost} | {len(verified)}/{seeds} | {holding} | {excess:.2%} | {calls} | {seconds:.0f} |")
        for text in {text for run, _ in runs for text in [run.reason, *run.warnings] if text}:
            print(f"    {text}", file=sys.stderr)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5, sys.argv[2:])

"""Rounds of waiting with several load cases or models, one point at a time and in batches: cases.py [BATCH] [SEEDS]"""

import sys

import numpy as np
from landscapes import normal
from rounds import calls, rounds
from studies import fresh, header, row

import rbdo_sim

CASES = {"even": {"kx": 1, "ky": 1}, "across": {"kx": 1.4, "ky": 0.7}, "down": {"kx": 0.5, "ky": 1.25}}
STRESS, SAG = {"safe": "s <= R", "beta": 3}, {"safe": "d <= 2.25", "beta": 3}


def stress(w, t, X, Y):
    return {"s": 600 * Y / (w * t * t) + 600 * X / (w * w * t)}


def sag(w, t, X, Y, E):
    return {"d": 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)}


def loads(X, Y, kx, ky):
    return {"fx": kx * X, "fy": ky * Y}


def loaded(w, t, fx, fy, E):
    return stress(w, t, fx, fy) | sag(w, t, fx, fy, E)


def whole(w, t, X, Y, E, kx, ky):
    return loaded(w, t, E=E, **loads(X, Y, kx, ky))


BEAM = {
    "design": {name: {"bounds": [1, 6]} for name in "wt"},
    "random": {"X": normal(500, 100), "Y": normal(1000, 100), "E": normal(2.9e7, 1.45e6), "R": normal(4e4, 2e3)},
    "objective": {"minimize": "w * t"},
    "limit_states": {"stress": STRESS, "sag": SAG},
}
CHECK_FOR_EACH = {f"{k}_{case}": one | {"cases": [case]} for k, one in BEAM["limit_states"].items() for case in CASES}
STUDIES = {
    "one case": {"model": whole, "constants": CASES["even"]},
    "three cases": {"model": whole, "cases": CASES},
    "three cases, with checks of their own": {"model": whole, "cases": CASES, "limit_states": CHECK_FOR_EACH},
    "two models": {"models": {"stress": {"python": stress}, "sag": {"python": sag}}},
    "one model feeds another, in three cases": {
        "models": {"loads": {"python": loads}, "beam": {"python": loaded}},
        "cases": CASES,
    },
}

if __name__ == "__main__":
    batch, seeds = map(int, [*sys.argv[1:], *["8", "5"][len(sys.argv) - 1 :]])
    header("Study", "Rounds", "In batches", "Calls", "In batches", "Verified")
    for name, tables in STUDIES.items():
        single, batched = (
            [fresh(rbdo_sim.run, rbdo_sim.Study(**BEAM | tables), batch=size, seed=seed) for seed in range(seeds)]
            for size in (1, batch)
        )
        verified = f"{sum(run.status == 'verified' for run in batched)} of {seeds}"
        row(name, rounds(single), rounds(batched), calls(single), calls(batched), verified)

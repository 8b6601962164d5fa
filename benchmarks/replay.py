"""Runs that are paid for again when a study is resumed with another processor's arithmetic: replay.py [WORD ...]

Each study is run here, whole and stopped half way. It is then resumed in a process whose OpenBLAS, NumPy and C library
take their code for an x86-64 without AVX: with its record, and with that removed. Words choose among the studies.
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import hazards
import numpy as np
from landscapes import BAR, LANDSCAPES, gumbel, lognormal, normal
from numpy._core._multiarray_umath import __cpu_dispatch__
from objectives import QUESTIONS
from studies import black_box, header, row

import rbdo_sim

OTHER_PROCESSOR = {
    "OPENBLAS_CORETYPE": "Nehalem",
    "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__),
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-AVX512F",
}


def loads(load, wind, k):
    return {"force": k * load + 0.002 * wind**2}


def frame(force, a, b, fy):
    return {"s1": force / a / fy, "s2": force**0.9 / (b * b) / fy}


def chain():
    return rbdo_sim.Study(
        design={name: {"bounds": [1, 20]} for name in "ab"},
        random={"load": normal(100, 10), "wind": gumbel(100, 0.1), "fy": lognormal(50, 0.08)},
        cases={"calm": {"k": 1}, "storm": {"k": 1.3}},
        models={"loads": {"python": loads}, "frame": {"python": frame}},
        objective={"minimize": "a + b"},
        limit_states={name: {"safe": f"{name} <= 1", "pf": 0.01} for name in ("s1", "s2")},
    )


def members(A, P):
    return {"s": (P + 0.2 * np.roll(P, 1)) / (A + 0.1 * np.roll(A, 1))}


def ring(count):
    """Its members are all alike, so they tie in every choice among them."""
    return rbdo_sim.Study(
        design={"A": {"size": count, "bounds": [1, 20]}},
        random={"P": normal(100, 10) | {"size": count}},
        model={"python": members},
        objective={"minimize": "sum(A)"},
        limit_states={"y": {"safe": "s <= 30", "pf": 0.01}},
    )


def hazard(kind):
    hazards._quadrature.cache_clear()  # or its last digits would be in the model's fingerprint
    return hazards.Hazard(kind, 6, 1).study(optimised=True)


def question(name):
    tables = QUESTIONS[name].tables
    return rbdo_sim.Study(**tables | {"model": tables["model"] | {"cost": "expensive"}})


KRIGING = ["cantilever-3", "wavy", "welded-beam", "mixed-numerical"]
SYSTEMS = ["truss", "truss-progressive"]
# The maker of a study and its arguments, the command, and the options.
STUDIES = {
    **{name: (black_box, [name], "run", {}) for name in KRIGING + SYSTEMS},
    **{
        f"{name}, {key} {value}": (black_box, [name], "run", {key: value})
        for name in ("cantilever-3", "wavy")
        for key, value in (("batch", 8), ("surrogate", "local"), ("surrogate", "none"))
    },
    **{f"{name}, verify": (black_box, [name], "verify", {}) for name in ("assess-four-branch",)},
    "welded-beam, analyze": (black_box, ["welded-beam"], "analyze", {}),
    "two models in two cases": (chain, [], "run", {}),
    "two models in two cases, sensitivity": (chain, [], "sensitivity", {}),
    "ring of 20": (ring, [20], "run", {}),
    "ring of 8, surrogate none": (ring, [8], "run", {"surrogate": "none"}),
    "bar, noise": (BAR.study, [], "run", {}),
    **{name: (LANDSCAPES[name].study, [], "run", {}) for name in ("tie, flag", "mount, resonance")},
    **{f"hidden {kind}": (hazard, [kind], "run", {}) for kind in ("divergence", "flag")},
    **{name: (question, [name], "run", {}) for name in list(QUESTIONS)[:3:2]},
}


def outcome(name, cache, **more):
    """The new runs, the design with its verdict, and whether there was a warning of runs that are left behind."""
    make, arguments, command, options = STUDIES[name]
    events = []
    result = getattr(rbdo_sim, command)(make(*arguments), cache=cache, progress=events.append, **options | more)
    return [result.calls.new, [result.design, result.status], any("has left the path" in e.text for e in events)]


def elsewhere(name, caches):
    line = [sys.executable, __file__, "--resume", name, *map(str, caches)]
    return json.loads(subprocess.run(line, env=os.environ | OTHER_PROCESSOR, stdout=subprocess.PIPE, check=True).stdout)


def measure(name, folder):
    whole, half, bare = (folder / f"{part}.db" for part in ("whole", "half", "bare"))
    runs, answer, _ = outcome(name, whole)
    paid = outcome(name, half, max_calls=runs // 2)[0]
    shutil.copy(whole, bare)
    sqlite3.connect(bare, isolation_level=None).execute("DELETE FROM steps")
    (unrecorded, _, _), (new, found, told), (rest, _, told_half) = elsewhere(name, [bare, whole, half])
    marks = [" (told)" if one else "" for one in (told, told_half)]
    row(
        name,
        runs,
        unrecorded,
        f"{new}{marks[0]}",
        "yes" if found == answer else "no",
        f"{paid + rest - runs:+}{marks[1]}",
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--resume"]:
        print(json.dumps([outcome(sys.argv[2], cache) for cache in sys.argv[3:]]))
    else:
        header("Study", "Runs", "Again, without a record", "With it", "Same answer", "More in all, if stopped half way")
        for name in (name for name in STUDIES if all(word in name for word in sys.argv[1:])):
            with tempfile.TemporaryDirectory() as folder:
                measure(name, Path(folder))

"""Calls, seconds and memory against size, beside SLSQP on the deterministic problem. Run it on an idle machine.

Each study runs in a process of its own, so that the peak memory is its alone. Arguments choose studies by their words.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import structures
from scipy.optimize import minimize
from speed import RSS_PER_MB
from studies import fresh, header, row

import rbdo_sim

SIZES = {"bounds": [0.1, 20]}
FOLDER = tempfile.TemporaryDirectory()  # for a catalogue


def truss(members, gradients=False):
    def judge(design):
        pf = structures.truss_pf(design["A"])
        return max(pf["yielding"] / 1e-3, pf["sagging"] / 0.02)

    return structures.truss(members, gradients), judge, {20: 163.4, 50: 830.7}.get(members)


def beam(terms, sections=100):
    model = structures.FieldBeam(terms, sections)
    return model.study(), lambda design: model.pf(design["h"], 1_000_000) / 1e-3, None


def bridge(panels):
    model = structures.Bridge(panels)
    return model.study(), lambda design: model.pf(design["A"]) / 1e-3, None


def tubes(rows, cost):
    given, best = structures.columns_of_tubes(rows, cost, FOLDER.name)
    return given, None, best


def springs(count, cost, is_stock):
    given = structures.springs(count, cost, **({} if is_stock else SIZES))
    best = structures.lightest_springs(count, structures.SIZES if is_stock else None)
    return given, lambda design: structures.springs_pf(design["k"]) / 1e-3, best


def cheap(study, count):
    return study(count), None, None


STUDIES = {
    **{f"Truss, {n} members": (truss, n) for n in (20, 50, 100, 200)},
    **{f"Truss, {n} members, own gradients": (truss, n, True) for n in (20, 50, 200)},
    **{f"Bridge, {5 * n + 1} members, {n - 1} loads": (bridge, n) for n in (4, 6)},
    **{f"Beam, {n + 4} inputs, 100 stresses": (beam, n) for n in (20, 60, 200, 990)},
    "Beam, 24 inputs, 2,000 stresses": (beam, 20, 2000),
    "998 design variables, black box": (springs, 998, "expensive", False),
    "5 sections of 10,000, black box": (tubes, 10_000, "expensive"),
    **{f"{n} stock sizes, black box": (springs, n, "expensive", True) for n in (10, 25)},
    **{f"Cheap: {n} stock sizes": (springs, n, "cheap", True) for n in (25, 100)},
    "Cheap: 5 sections of 10,000": (tubes, 10_000, "cheap"),
    **{f"Cheap: {n} design variables": (springs, n, "cheap", False) for n in (100, 998)},
    **{f"Cheap: {n:,} limit states": (cheap, structures.many_limit_states, n) for n in (50, 200, 1000)},
    **{f"Cheap: {n} random variables": (cheap, structures.many_random_variables, n) for n in (100, 300, 990)},
    "Cheap: 1,999 elements": (cheap, structures.many_elements, 1999),
    "Cheap: 200 load cases": (cheap, structures.many_cases, 200),
    "Cheap: 1,024 focal elements": (cheap, structures.many_focal_elements, 10),
    "Cheap: a system of 300": (cheap, structures.long_series, 300),
}


def slsqp(study):
    """Calls and seconds, at the means, with forward differences and discrete sizes relaxed. It verifies nothing."""
    definition, known, began = study._define(), {}, time.process_time()
    if definition.space.catalogues:
        return "", ""
    space, start = definition.space, np.array([variable.start for variable in definition.space.design])

    def margins(shares):
        if shares.tobytes() not in known:
            numbers, found = iter(space.means(shares * start).tolist()), []
            point = {}
            for name in dict.fromkeys(name.partition("[")[0] for name in space.names):
                size = definition.sizes[name]
                point[name] = [next(numbers) for _ in range(size)] if size else next(numbers)
            for model in definition.models:
                responses = model.adapter.run(model.adapter.prepare(point), (), None).responses
                values = {**definition.constants[model.cases[0]], **point, **responses}
                found.append(np.concatenate([np.ravel(one.margin(values)) for one in definition.statements]))
            known[shares.tobytes()] = np.r_[found[0][0], np.ravel([one[1:] for one in found])]
        return known[shares.tobytes()]

    first = np.ones(len(start))
    sizes, bounds = np.abs(margins(first)) + 1e-9, [*zip(space.lower / start, space.upper / start)]
    limits = {"type": "ineq", "fun": lambda shares: margins(shares)[1:] / sizes[1:]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = minimize(
            lambda shares: -margins(shares)[0] / sizes[0], first, bounds=bounds, constraints=limits, method="SLSQP"
        )
    calls = f"{len(known) * len(definition.models):,}" + ("" if found.success else " (unconverged)")
    return calls, f"{time.process_time() - began:.1f}"


def cpu_seconds():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def measure(name):
    make, *arguments = STUDIES[name]
    given, judge, best = make(*arguments)
    result = fresh(rbdo_sim.run, rbdo_sim.Study(**given), search="local")
    seconds, megabytes = cpu_seconds(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / RSS_PER_MB
    row(
        name + ("" if result.status == "verified" else f" ({result.status})"),
        f"{result.calls.new:,}" if result.calls.new < 1e5 else f"{result.calls.new / 1e6:.1f} M",
        f"{seconds:.0f}",
        f"{megabytes:.0f}",
        f"{judge(result.design):.2f}" if judge else "",
        f"{result.objective / best - 1:.1%}" if best else "",
        *slsqp(rbdo_sim.Study(**given)),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(sys.argv[2])
    else:
        header("Study", "Calls", "Seconds", "MB", "True pf / target", "Over the best known", "SLSQP calls", "Seconds")
        for name in (name for name in STUDIES if all(word in name for word in sys.argv[1:])):
            subprocess.run([sys.executable, __file__, "--one", name], check=True)

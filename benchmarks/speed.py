"""Our own time and memory, each beside the barest way to do the same. Run it on an idle machine."""

import contextlib
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from rbdo_cache import Run, Store
from studies import fresh, header, row, study

import rbdo_sim
from rbdo_sim.evaluation.simulators import Simulators
from rbdo_sim.progress import silent

NORMAL = {"dist": "normal", "mean": 0, "std": 1}
RSS_PER_MB = 1e6 if sys.platform == "darwin" else 1e3
LARGE_TABLE = """
random.a = { dist = "normal", mean = 0, std = 1 }
model.command = ["sh", "-c", "cp $0 run.dat # {{ a }}", "table.txt"]
model.responses.peak = { file = "run.dat", after = "stresses", value = "abs(c3)", reduce = "max" }
limit_states.c = { safe = "peak <= 200", pf = 0.1 }
"""


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def sampling():
    def beam(Px, Py, E, S):
        return {
            "margin": S - 600 / (2.45 * 3.89) * (Px / 2.45 + Py / 3.89),
            "tip": 4e6 / (E * 2.45 * 3.89) * np.sqrt((Px / 2.45**2) ** 2 + (Py / 3.89**2) ** 2),
        }

    def bare(samples=10**8, block=10**5):
        rng, failed = np.random.default_rng(0), 0
        for _ in range(samples // block):
            y = beam(*(rng.normal(m, s, block) for m, s in [(500, 100), (1000, 100), (29e6, 1.45e6), (4e4, 2e3)]))
            failed += (y["margin"] < 0).sum() + (y["tip"] > 2.5).sum()

    given = study("cantilever-1", model={"python": beam, "vectorized": True})
    ours = seconds(lambda: fresh(rbdo_sim.analyze, given, method="mcs", precision=1e-3, max_calls=10**8), 1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / RSS_PER_MB
    row(
        "1e8 plain samples of a vectorised function",
        f"{ours:.1f} s, {megabytes:.0f} MB",
        f"{seconds(bare, 1):.1f} s in a numpy loop",
    )


def batch(folder, command, count, jobs):
    given = rbdo_sim.Study(
        random={"a": NORMAL},
        model={"command": command, "templates": {"deck": "deck.tmpl"}},
        limit_states={"c": {"safe": "g >= 0", "pf": 0.1}},
        folder=folder,
    )
    with contextlib.ExitStack() as stack:
        options = given._options(
            {"jobs": jobs, "cache": Path(stack.enter_context(tempfile.TemporaryDirectory()), "cache.db")}
        )
        (evaluator,) = Simulators(given._define(), options, silent, stack).evaluators.values()
        points = [{"a": a} for a in np.random.default_rng(0).random(count + 3).tolist()]
        evaluator.runs(points[:3])
        return seconds(lambda: evaluator.runs(points[3:]), 1) / count  # a repeat would find them in the cache


def commands(folder):
    (folder / "deck.tmpl").write_text("g = {{ a }}\n")

    def bare():
        for i in range(300):
            (folder / "deck").write_text(f"g = {i}\n")
            float(subprocess.run(["cat", "deck"], cwd=folder, capture_output=True).stdout.split()[2])

    row(
        "A run of a command, commit included",
        f"{1e3 * batch(folder, 'cat deck', 300, 1):.1f} ms",
        f"{seconds(bare) / 0.3:.1f} ms in a subprocess loop",
    )
    one, two = (batch(folder, ["sh", "-c", "sleep 0.1; cat deck"], 20, jobs) for jobs in (1, 2))
    row("A 100 ms solver with two jobs", f"{one / two:.2f} times as fast", "as with one")


def large_tables(folder):
    """A study of one run, in a process of its own so that the peak memory is its alone."""
    (folder / "large.toml").write_text(LARGE_TABLE)
    rows = "".join(f"{i:10d}   1" + f" {i % 997 / 7:13.6E}" * 6 + "\n" for i in range(10**4))
    measure = (
        "import resource, rbdo_sim; rbdo_sim.verify('large.toml', max_calls=1, cache='{}.db').responses['peak']; "
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    for megabytes in (1, 100, 300):
        with (folder / "table.txt").open("w") as file:
            file.writelines([" stresses\n\n", *[rows] * round(megabytes * 1e6 / len(rows))])
        began = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-c", measure.format(megabytes)], cwd=folder)
        row(
            f"A study that reads one table of {megabytes} MB",
            f"{time.perf_counter() - began:.1f} s, {int(peak) / RSS_PER_MB:.0f} MB",
            "",
        )


def lookups(folder):
    store, times, stored = Store(folder / "large.db"), [], 0
    model, keys = (
        store.add_model("f", "m", {}),
        [f"{key:016x}" for key in np.random.default_rng(0).integers(2**63, size=10**6)],
    )
    for size in (10**3, 10**6):
        store.put(model, [Run(key, {"a": 1.0}, {"g": 2.0}, "ok") for key in keys[stored:size]])
        stored = size
        times.append(seconds(lambda size=size: [store.get(model, [key]) for key in keys[: size : size // 1000]]) * 1e3)
    row("A look-up among a million runs", f"{times[1]:.0f} µs", f"{times[0]:.0f} µs among a thousand")


def systems():
    names = [f"e{i}" for i in range(50)]
    for count in (1, 25):
        given = rbdo_sim.Study(
            random=dict.fromkeys(["s", *(f"y{name}" for name in names)], NORMAL),
            model={"formulas": {name: f"2.5 - 0.6 * s - 0.8 * y{name}" for name in names}},
            limit_states={name: {"safe": f"{name} >= 0"} for name in names},
            systems={"all": {"fails": f"at_least({count}, {', '.join(names)})", "pf": 0.01}},
        )
        row(
            f"`analyze` by MSR, {count} out of 50 components",
            f"{seconds(lambda given=given: fresh(rbdo_sim.analyze, given)):.2f} s",
            "",
        )


def start_up():
    ours, bare = (
        seconds(lambda w=words: subprocess.run([sys.executable, *w], capture_output=True), 9)
        for words in (["-m", "rbdo_sim", "--help"], ["-c", "import typer"])
    )
    row("`--help`", f"{ours:.2f} s", f"{bare:.2f} s to import typer")


if __name__ == "__main__":
    header("What", "rbdo-sim", "Beside")
    with tempfile.TemporaryDirectory() as scratch:
        sampling()
        commands(Path(scratch))
        large_tables(Path(scratch))
        lookups(Path(scratch))
    systems()
    start_up()

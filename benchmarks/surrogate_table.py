"""How often the true model lies within two standard deviations of `surrogate`, near the runs and far from them.

python benchmarks/surrogate_table.py [SEEDS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from sensitivities import MODELS
from studies import black_box, study

import rbdo_sim

POINTS = 2_000
FAR = 2.0  # times as far from the median as a sample; for a positive input, in its logarithm


def held(fitted, points, truth):
    """The share of the errors within two standard deviations, and the median of their size in those."""
    found, stds = fitted(**points), fitted.std(**points)
    scores = np.concatenate([np.abs(found[name] - y) / stds[name] for name, y in truth.items()])
    scores = scores[np.isfinite(scores)]
    return np.mean(scores <= 2), np.median(scores)


def after_sensitivity(model, seed, cache):
    rbdo_sim.sensitivity(model.study(), seed=seed, cache=cache)
    fitted = rbdo_sim.surrogate(model.study(), cache=cache)
    shares = stats.uniform.rvs(size=(len(model.random), POINTS), random_state=seed)
    near, far = [one.ppf(column) for one, column in zip(model.distributions, shares)], []
    for one, x in zip(model.distributions, near):
        middle = one.median()
        far.append(
            middle * (x / middle) ** FAR
            if one.support()[0] >= 0 and one.ppf(1e-9) > 1e-6
            else middle + FAR * (x - middle)
        )
    return fitted, *(held(fitted, dict(zip(model.random, x)), {"y": model(x)}) for x in (near, far))


def after_run(name, seed, cache):
    """Near is within the range of the runs, where they are clustered; far is the whole of the design's bounds."""
    box = black_box(name)
    result = rbdo_sim.run(box, seed=seed, cache=cache)
    fitted, rng = rbdo_sim.surrogate(box, cache=cache), np.random.default_rng(seed)
    model, found = study(name)._define().models[0].adapter, []
    for ranges in (fitted.ranges, fitted.ranges | result.bounds):
        points = {key: rng.uniform(*ranges[key], POINTS) for key in fitted.inputs}
        found.append(held(fitted, points, model.evaluate(points, fitted.responses)))
    return fitted, *found


def main(seeds="5", *names):
    print("| Model | Runs | Leave-one-out error | Held near | Least | Held far | Least | Median score |")
    print("|---" * 8 + "|")
    for name in names or [*(name for name in MODELS if name != "noisy"), "cantilever-1", "three-constraints", "wavy"]:
        rows = []
        for seed in range(int(seeds)):
            with tempfile.TemporaryDirectory() as folder:
                cache = Path(folder, "cache.db")
                found = after_sensitivity(MODELS[name], seed, cache) if name in MODELS else after_run(name, seed, cache)
            fitted, near, far = found
            rows.append([fitted.runs, max(fitted.errors.values()), near[0], far[0], near[1]])
        runs, error, near, far, score = np.array(rows).T
        shares = " | ".join(f"{share:.0%}" for share in (near.mean(), near.min(), far.mean(), far.min()))
        print(
            f"| {name} | {np.median(runs):.0f} | {np.median(error):.1g} | {shares} | {np.median(score):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

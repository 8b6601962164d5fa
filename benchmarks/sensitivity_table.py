"""The runs that `sensitivity` takes, its errors, and how often its intervals hold the truth.

python benchmarks/sensitivity_table.py [SEEDS] [cheap | expensive] [MODEL ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import studies
from sensitivities import MODELS

import rbdo_sim

SLACK = 2e-4  # the error of the reference values


def covered(interval, truth, scale=1.0):
    return interval[0] - SLACK * scale <= truth <= interval[1] + SLACK * scale


def row(name, seeds, cost):
    model = MODELS[name]
    samples, first, total = model.truth()
    mean, std, quantiles = samples.mean(), samples.std(), []
    calls, errors, widths, indices, moments, sure = [], [], [], [], [], 0
    began = time.process_time()
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            result = rbdo_sim.sensitivity(model.study(cost), seed=seed, cache=Path(folder, "cache.db"))
        y = result.details["responses"]["y"]
        calls.append(result.calls.new)
        sure += y["sure"]
        if y["mean"] is not None:
            moments += [covered(y["mean_interval"], mean, std), covered(y["std_interval"], std, std)]
        for p, interval in y.get("quantiles_interval", {}).items():
            quantiles.append(covered(interval, np.quantile(samples, float(p)), 5 * std))
        if y["sobol_first"]:
            found = [y[key][variable] for key in ("sobol_first", "sobol_total") for variable in model.random]
            intervals = [
                y[f"sobol_{key}_interval"][variable] for key in ("first", "total") for variable in model.random
            ]
            errors.append(np.abs(found - np.r_[first, total]).max())
            widths.append(np.abs(np.array(intervals).T - found).max())
            indices += map(covered, intervals, np.r_[first, total])
    cells = [name, len(model.random), f"{np.median(calls):,.0f} ({min(calls):,} to {max(calls):,})", f"{sure}/{seeds}"]
    cells += [f"{max(errors, default=np.nan):.3f}", f"{np.median(widths):.3f}"]
    cells += [f"{sum(held)}/{len(held)}" for held in (indices, moments, quantiles)]
    return [*cells, f"{(time.process_time() - began) / seeds:.1f}"]


def main(seeds="10", cost="expensive", *names):
    held = [f"{figures} held" for figures in ("Indices", "Moments", "Quantiles")]
    studies.header("Model", "Inputs", "Runs", "Sure", "Worst error", "Half-width", *held, "Seconds")
    for name in names or [name for name in MODELS if cost == "expensive" or "seed" not in MODELS[name].random]:
        studies.row(*row(name, int(seeds), cost))


if __name__ == "__main__":
    main(*sys.argv[1:])

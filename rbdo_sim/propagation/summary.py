"""The findings as a result holds them. docs/sensitivity.md describes the fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from .analysis import MOST_FAILED, Analysis, Findings
from .inputs import Factor
from .sobol import PROBABILITIES, Estimate

BINS = 30
TAIL = 0.001  # of the samples at each end, which a histogram leaves out so that its body can be seen
POOR = 0.25  # of the variance: a surrogate that leaves more unexplained gives no figures
HEAVY = 0.1  # of the variance: if one sample holds more, there may be no variance to share out
FELT = 1e-3  # a total index, above which a quantity depends on a variable
HOLED = 0.1  # of the probability: where more fails, the variables that work are far from independent
TWO_SIDED = 2.0  # standard errors in a 95 % interval, for the hundreds of runs that a poor surrogate has had


def _interval(estimate: Estimate, place: Any, low: float = -np.inf, high: float = np.inf) -> list[float]:
    value, half_width = estimate.value[place], estimate.half_width[place]
    return [float(np.clip(end, low, high)) for end in (value - half_width, value + half_width)]


def _histogram(values: Array) -> dict[str, list[float]]:
    """The share of the samples in each bin. Whole numbers of a short range get a bin each."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [TAIL, 1 - TAIL])
    if low == high:
        low, high = values.min(), values.max()
    edges = np.linspace(low, high, BINS + 1)
    if (values == np.round(values)).all() and high - low <= 2 * BINS:
        edges = np.arange(np.floor(low), np.ceil(high) + 2) - 0.5
    return {"edges": edges.tolist(), "shares": (np.histogram(values, edges)[0] / len(values)).tolist()}


def _indices(
    factors: Sequence[Factor], first: Estimate, total: Estimate, quantity: int, of_groups: bool
) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    places = {factor.name: (i, quantity) for i, factor in enumerate(factors) if bool(factor.members) == of_groups}
    for key, estimate in (("sobol_first", first), ("sobol_total", total)):
        entry[key] = {name: float(np.clip(estimate.value[place], 0, 1)) for name, place in places.items()}
        entry[f"{key}_interval"] = {name: _interval(estimate, place, 0, 1) for name, place in places.items()}
    return entry


def _from_the_runs(values: Array, weights: Array) -> dict[str, Any]:
    """The weighted moments of the runs themselves, with the errors that independent samples would have."""
    good = np.isfinite(values) & (weights > 0)
    if good.sum() < 2:
        return {}
    values, weights = values[good], weights[good] / weights[good].sum()
    mean = float(weights @ values)
    variance = float(weights @ (values - mean) ** 2)
    of_mean = TWO_SIDED * float(np.linalg.norm(weights * (values - mean)))
    of_variance = TWO_SIDED * float(np.linalg.norm(weights * ((values - mean) ** 2 - variance)))
    return {
        "mean": mean,
        "mean_interval": [mean - of_mean, mean + of_mean],
        "std": variance**0.5,
        "std_interval": [max(variance - of_variance, 0) ** 0.5, (variance + of_variance) ** 0.5],
    }


def _is_poor(found: Findings, quantity: int) -> bool:
    return bool(found.statistics.unexplained[quantity] > POOR or not found.is_tested[quantity])


def _doubt(found: Findings, quantity: int, is_noisy: bool, wild: str | None) -> str | None:
    """Why a quantity's figures are not sure, if they are not."""
    statistics, failed = found.statistics, found.failed[quantity]
    widest, unexplained = statistics.widest("half_width")[quantity], statistics.unexplained[quantity]
    if not np.isfinite(statistics.mean.value[quantity]):
        return "too few runs gave a number"
    if failed > MOST_FAILED:
        return f"it fails or is no number with a probability of about {failed:.2g}, which its figures leave out"
    if not found.is_tested[quantity]:
        return "the runs are too few to test its surrogate"
    if unexplained > POOR:
        return f"its surrogate leaves {min(unexplained, 1):.0%} of the variance unexplained, so it has no indices"
    if statistics.outlier[quantity] > HEAVY:
        share = statistics.outlier[quantity]
        return f"one sample holds {share:.0%} of its variance, which may be infinite, so only its quantiles are given"
    if wild:
        return f"{wild} has an infinite variance, and so may it, so only its quantiles are given"
    if found.is_precise[quantity]:
        return None
    cause = "the sampling error, as of a long tail or too few samples"
    if found.by_surrogates[quantity] > found.precision / 2:
        cause = "the noise of its model" if is_noisy else "the error of its surrogate, or noise that has no seed"
    return f"its figures are known to {widest:.2g} and not to {found.precision:g}, because of {cause}"


def entries(analysis: Analysis, found: Findings) -> list[dict[str, Any]]:
    """One for each quantity. A figure that cannot be trusted at all is None."""
    statistics, factors, experiment = found.statistics, analysis.inputs.factors, analysis.experiment
    quantiles, values, every = found.sampler.quantiles(), found.sampler.values, []
    names = {name.partition("[")[0] for name in analysis.inputs.without_a_variance}
    unbounded = {one.name: j for j, one in enumerate(factors) if one.name.partition("[")[0] in names}
    for i, nodes in enumerate(analysis.quantities.nodes):
        wild = next((name for name, j in unbounded.items() if statistics.total.value[j, i] > FELT), None)
        doubt = _doubt(found, i, any(node.model.spec.seed for node in nodes), wild)
        entry: dict[str, Any] = {"sure": doubt is None, "reason": doubt, "failed_share": float(found.failed[i])}
        entry |= dict.fromkeys(("mean", "std", "quantiles", "histogram", "sobol_first", "sobol_total"))
        every.append(entry)
        if not np.isfinite(statistics.mean.value[i]):
            continue
        if not all(node.model.cheap for node in nodes):
            entry["unexplained"] = float(statistics.unexplained[i])
        if _is_poor(found, i):
            entry |= _from_the_runs(experiment.values[:, i], experiment.weights[:, i])
            continue
        entry["quantiles"] = {f"{p:g}": float(quantiles.value[j, i]) for j, p in enumerate(PROBABILITIES)}
        entry["quantiles_interval"] = {f"{p:g}": _interval(quantiles, (j, i)) for j, p in enumerate(PROBABILITIES)}
        entry["histogram"] = _histogram(values[:, :, i]) if statistics.std.value[i] > 0 else None
        if statistics.outlier[i] > HEAVY or wild:
            continue
        entry |= {"mean": float(statistics.mean.value[i]), "mean_interval": _interval(statistics.mean, i)}
        entry |= {"std": float(statistics.std.value[i]), "std_interval": _interval(statistics.std, i, 0)}
        if found.failed[i] > HOLED:
            continue
        entry |= _indices(factors, statistics.first, statistics.total, i, of_groups=False)
        if any(factor.members for factor in factors):
            entry["groups"] = _indices(factors, statistics.first, statistics.total, i, of_groups=True)
    return every

"""The Nataf model: the correlation that normals need so that their images have a given Pearson correlation."""

import functools
import math

import numpy as np

from .distributions import Marginal, hermite_rule, moments


@functools.lru_cache(maxsize=4096)
def normal_correlation(first: Marginal, second: Marginal, rho: float) -> float:
    if rho == 0 or first.family == second.family == "normal":
        return rho
    from scipy.optimize import brentq

    nodes, weights = hermite_rule()
    (mean_a, std_a), (mean_b, std_b) = moments(first), moments(second)
    weighted = weights * (first(nodes) - mean_a) / std_a

    def pearson(r: float) -> float:
        z = np.clip(r * nodes[:, None] + math.sqrt(1 - r * r) * nodes, -10, 10)
        return float(weighted @ (second(z) - mean_b) @ weights / std_b)

    least, most = pearson(-1), pearson(1)
    if not least < rho < most:
        raise ValueError(f"these two distributions allow only a rho between {least:.3f} and {most:.3f}")
    return float(brentq(lambda r: pearson(r) - rho, -1, 1, xtol=1e-13))

"""Simulators with a way to fail that does not show at the mean, and their exact failure probabilities.

Each returns a utilisation, and fails above one. It reads three combinations of its inputs: `s` drives the mode that any
analysis sees, and `t` and `r` the hidden one, which begins at `onset`. A design variable moves both modes away.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, ndtri, ndtri_exp
from studies import Opaque

import rbdo_sim

SEEN = 0.5  # the visible mode's share of the target
WIDE = 2.0  # the scatter of the points that integrate the probability

# From the visible utilisation, the two hidden drivers and the onset. NaN is a crash.
KINDS = {
    "plain": lambda use, t, r, onset: use,
    "takeover": lambda use, t, r, onset: np.maximum(use, 1 + 0.35 * (t - onset)),
    "gap": lambda use, t, r, onset: use + 0.9 * np.maximum(t - onset, 0),
    "snap": lambda use, t, r, onset: use + 0.8 * (t > onset),
    "amplification": lambda use, t, r, onset: use / np.maximum(1 - np.exp(2.5 * np.minimum(t - onset, 0)), 0.01),
    "softening": lambda use, t, r, onset: use + 0.7 * expit(5 * (t - onset)),
    "divergence": lambda use, t, r, onset: np.where(t > onset, np.nan, use),
    "flag": lambda use, t, r, onset: 0.5 + ((use > 1) | (t > onset)),
    "either-side": lambda use, t, r, onset: use + 0.8 * (np.abs(t) > onset),
    "two-gaps": lambda use, t, r, onset: use + 0.9 * np.maximum(np.maximum(t, r) - onset, 0),
    "snap-and-divergence": lambda use, t, r, onset: np.where(r > onset, np.nan, use + 0.8 * (t > onset)),
    "concave-snap": lambda use, t, r, onset: use + 0.8 * (t + 0.1 * r * r > onset),
    "convex-snap": lambda use, t, r, onset: use + 0.8 * (t - 0.1 * r * r > onset),
    "resultant": lambda use, t, r, onset: use + 0.8 * (np.hypot(t, r) > onset),
    "product": lambda use, t, r, onset: use + 0.4 * np.maximum(t * r - 2 * onset, 0),
    "both-at-once": lambda use, t, r, onset: use + 0.8 * (np.minimum(t, r) > onset),
    "both-diverge": lambda use, t, r, onset: np.where(np.minimum(t, r) > onset, np.nan, use),
    "gaps-in-series": lambda use, t, r, onset: use + 0.9 * np.maximum(np.minimum(t, r) - onset, 0),
    "both-soften": lambda use, t, r, onset: use + 0.8 * expit(5 * (t - onset)) * expit(5 * (r - onset)),
    "cone": lambda use, t, r, onset: use + 0.8 * (t - 2 * np.abs(r) > onset),
    "imbalance": lambda use, t, r, onset: np.maximum(use, 1 + 0.35 * (np.abs(t) - np.abs(r) - onset)),
    "window": lambda use, t, r, onset: use + 0.8 * (np.abs(t - onset - 0.75) < 0.75),
    "resonance": lambda use, t, r, onset: use * (1 + 0.8 / np.hypot(1, (t - 1.7) * 10.0**onset)),
    "island": lambda use, t, r, onset: use + 0.8 * (np.hypot(t - 1.5, r - 1.5) < 10.0 ** (-onset / 4)),
}

GUMBEL = stats.gumbel_r(100 - np.euler_gamma * 10 * 6**0.5 / np.pi, 10 * 6**0.5 / np.pi)
SIGMA = np.log(1.01) ** 0.5
# Each with a mean of 100 and a standard deviation of 10, and the standard normal value of x.
MARGINALS = {
    "normal": lambda x: (x - 100) / 10,
    "lognormal": lambda x: np.log(x / 100) / SIGMA + SIGMA / 2,
    "gumbel": lambda x: -ndtri_exp(GUMBEL.logsf(x)) if x > 100 else ndtri_exp(GUMBEL.logcdf(x)),
}


@functools.cache
def _quadrature():
    u = WIDE * ndtri(stats.qmc.Sobol(3, seed=0).random_base2(19).clip(1e-12))
    return u, WIDE**3 * np.exp((u * u).sum(axis=1) * (WIDE**-2 - 1) / 2) / len(u)


@dataclass(frozen=True)
class Hazard:
    """Its probability is `over` times the target. On odd seeds every input drives the hidden mode, and else a few."""

    kind: str
    inputs: int
    seed: int = 0
    over: float = 2.0
    target: float = 1e-3
    correlation: float = 0.0

    @functools.cached_property
    def directions(self):
        rng = np.random.default_rng([self.seed, self.inputs])
        s, t, r = rng.uniform(0.3, 1, (3, self.inputs)) * rng.choice([-1, 1], (3, self.inputs))
        places, count = rng.permutation(self.inputs), self.inputs // 2 if self.seed % 2 else rng.integers(1, 4)
        count = min(count, self.inputs // 2)
        t[places[count:]], r[places[:-count]] = 0, 0
        s, t, r = (one / np.linalg.norm(one) for one in (s, t, r))
        return np.array([s, *(one * (-1 if s @ one > 0.3 else 1) for one in (t, r))])

    def _utilisation(self, drivers, onset, shift):
        s, t, r = drivers
        use = np.exp(0.1 * (s - shift + ndtri(SEEN * self.target)))
        return KINDS[self.kind](use, t, r, onset + shift)

    def _pf(self, onset, shift):
        u, weights = _quadrature()
        drivers = np.linalg.qr(self.directions.T)[1].T @ u.T
        return float(weights @ ~(self._utilisation(drivers, onset, shift) <= 1))

    @functools.cached_property
    def onset(self):
        if self.kind == "plain":
            return 0.0
        return optimize.brentq(lambda onset: self._pf(onset, 0) - self.over * self.target, -1, 20, xtol=1e-3)

    def pf(self, shift=0.0):
        return self._pf(self.onset, shift)

    def study(self, optimised=False, seen=None, **model):
        """Correlated inputs are all normal."""
        families = ["normal"] if self.correlation else list(MARGINALS)
        random = {f"x{i}": {"dist": families[i % len(families)], "mean": 100, "std": 10} for i in range(self.inputs)}
        root = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(self.inputs))

        def simulate(shift=0.0, **x):
            if seen is not None:
                seen.append(x)
            u = np.linalg.solve(root, [MARGINALS[given["dist"]](x[name]) for name, given in random.items()])
            use = self._utilisation(self.directions @ u, self.onset, shift)
            if np.isnan(use):
                raise RuntimeError("no convergence")
            return {"use": float(f"{use:.7g}")}

        given = {
            "random": random,
            "model": {"python": Opaque(simulate), "version": repr(self), "retries": 0, "on_failure": "unsafe"} | model,
            "limit_states": {"c": {"safe": "use <= 1", "pf": self.target}},
        }
        if self.correlation:
            given["correlation"] = [{"between": list(random), "rho": self.correlation}]
        if optimised:
            given |= {"design": {"shift": {"bounds": [-1.5, 3], "start": 1.5}}, "objective": {"minimize": "shift"}}
        return rbdo_sim.Study(**given)

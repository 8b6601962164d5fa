"""Problems with flags, collapse, noise, resonance and several optima, and their exact answers. The tests use them too.

Each is a function of arrays that gives the margins of its ways to fail. A `Landscape` hides it behind a simulator.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats
from studies import Opaque

import rbdo_sim


def normal(mean, std):
    return {"dist": "normal", "mean": mean, "std": std}


def lognormal(mean, cov):
    return {"dist": "lognormal", "mean": mean, "std": mean * cov}


def gumbel(mean, cov):
    return {"dist": "gumbel", "mean": mean, "std": mean * cov}


def size(low, high, start, **more):
    return {"bounds": [low, high], "start": start, **more}


def _drawn(variable, mean, z):
    std = variable.get("std", 0)
    if variable.get("dist") == "lognormal":
        spread = np.sqrt(np.log1p((std / mean) ** 2))
        return mean * np.exp(spread * z - spread**2 / 2)
    if variable.get("dist") == "gumbel":
        return mean - std * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-stats.norm.logcdf(z)))
    return mean + std * z


def _simulator(usage_at, kind):
    def simulate(stream=None, **point):
        noise = {} if stream is None else {"e": np.random.default_rng(stream).standard_normal()}
        usage = usage_at(**point, **noise)
        if kind == "flag":
            return {"y": 2.0 * (usage > 1)}
        if kind == "crash":
            return {"y": np.where(usage > 1, np.nan, usage / 10)}
        return {"y": np.where(usage > 1, 30 * usage, usage / 10) if kind == "jump" else usage}

    return simulate


@dataclass(frozen=True)
class Landscape:
    """`usage` gives the demand over the capacity, so it fails above one. Its parameter `e` is standard normal noise.

    The simulator is `smooth`, or at failure it raises a `flag`, has a `crash`, or makes a `jump`.
    """

    usage: Callable
    design: dict
    random: dict
    cost: str
    best: float  # the least cost at the target, from `least_cost`
    kind: str = "smooth"
    target: float = 1e-3
    options: dict = field(default_factory=dict)

    @property
    def is_noisy(self):
        return "e" in inspect.signature(self.usage).parameters

    def study(self, cheap=False, **changes):
        model = {"python": Opaque(_simulator(self.usage, self.kind)), "version": 1, "vectorized": cheap}
        model |= {"on_failure": "unsafe", "retries": 0} if self.kind == "crash" else {}
        model |= {"seed": "stream"} if self.is_noisy else {}
        tables = {"design": self.design, "random": self.random, "model": model, "options": self.options}
        tables |= {"objective": {"minimize": self.cost}, "limit_states": {"c": {"safe": "y <= 1", "pf": self.target}}}
        return rbdo_sim.Study(**tables | changes)

    def usages(self, design, samples):
        """By plain sampling that uses nothing of the product."""
        rng, variables = np.random.default_rng(1), self.design | self.random
        variables |= {"e": normal(0, 1)} if self.is_noisy else {}
        means = {name: design.get(name, variable.get("mean")) for name, variable in variables.items()}
        return self.usage(**{k: _drawn(v, means[k], rng.standard_normal(samples)) for k, v in variables.items()})

    def pf(self, design, samples=1_000_000):
        return float((self.usages(design, samples) > 1).mean())

    def least_cost(self, start, samples=2_000_000):
        """Near a start, under the quantile of plain samples."""
        from scipy.optimize import minimize

        def design(logs):
            return dict(zip(self.design, np.exp(logs)))

        def spare(logs):
            return -np.log(np.quantile(self.usages(design(logs), samples), 1 - self.target))

        found = minimize(
            lambda logs: np.log(eval(self.cost, design(logs))),
            np.log([start[name] for name in self.design]),
            method="SLSQP",
            bounds=np.log([variable["bounds"] for variable in self.design.values()]),
            constraints={"type": "ineq", "fun": spare},
            options={"eps": 3e-3, "ftol": 1e-4},
        )
        return float(np.exp(found.fun))


def _cantilever(w, t, X, Y, R, E):
    stress = 600 * Y / (w * t**2) + 600 * X / (w**2 * t)
    return np.maximum(stress / R, 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2) / 2.2535)


def _portal(column, beam, H, V, fy):
    """The beam, sway and combined mechanisms of a frame, 4 m high and 8 m wide."""
    corner, middle = fy * np.minimum(column, beam), fy * beam
    sway, sag = 4 * H / (2 * fy * column + 2 * corner), 4 * V / (2 * corner + 2 * middle)
    return np.maximum(np.maximum(sway, sag), 4 * (H + V) / (2 * fy * column + 2 * corner + 2 * middle))


def _conics(p, q):
    return 1 - np.minimum(p**2 * q / 20 - 1, (p + q - 5) ** 2 / 30 + (p - q - 12) ** 2 / 120 - 1)


def _links(a, b, c, d, P, Q, fy):
    """Springs in series, under a limit on their stretch."""
    return ((P + Q) / a + 2 * P / b + 3 * Q / c + P / (2 * d)) / fy


def _mount(k, F, w, w2):
    return 5 * F * np.abs(1 / (k - w**2 + 0.1j * np.sqrt(k) * w) + 0.02 / k / (1 - (w / w2) ** 2 + 0.01j * w / w2))


def _isolator(k, m, w, F):
    """The force that is passed on is small on a soft spring, and on a very stiff one."""
    ratio = w / np.sqrt(k / m)
    passed = np.abs((1 + 0.06j * ratio) / (1 - ratio**2 + 0.06j * ratio))
    return np.maximum(F * passed / 1.6, 0.1 * m / k)


def _bracket(b, h, F, s, drive):
    frequency = s * h * (b / 20) ** 0.25
    return np.maximum(F * 1e9 / (52500 * b * h**3) / 16, 1.1 - np.abs(frequency / drive - 1))


def _panel(t, r, F, w):
    """A rib raises the lightly damped mode, and the skin carries the load."""
    ratio = w / (0.8 * np.sqrt(1 + r / t))
    return F / (t + r / 4) * np.abs(1 + 0.03 / (1 - ratio**2 + 0.02j * ratio))


TIE = Landscape(
    lambda a, P, fy: P / (fy * a * a),
    {"a": size(10, 40, 25)},
    {"P": gumbel(100e3, 0.15), "fy": lognormal(400, 0.07)},
    "a**2",
    21.23**2,
)
CANTILEVER = Landscape(
    _cantilever,
    {"w": size(1, 5, 4), "t": size(1, 5, 4)},
    {"X": normal(500, 100), "Y": normal(1000, 100), "R": normal(40000, 2000), "E": normal(2.9e7, 1.45e6)},
    "w * t",
    9.610,
)
PORTAL = Landscape(
    _portal,
    {"column": size(0.2, 3, 2), "beam": size(0.2, 3, 2)},
    {"H": gumbel(50, 0.3), "V": normal(100, 15), "fy": lognormal(250, 0.08)},
    "8 * column + 8 * beam",
    10.75,
)
BARS = Landscape(
    lambda a, b, P, Q, fy: np.maximum(P / a, Q / b) / fy,
    {"a": size(1, 20, 12), "b": size(1, 20, 12)},
    {"P": normal(1000, 150), "Q": gumbel(500, 0.2), "fy": lognormal(250, 0.06)},
    "a + 2 * b",
    14.77,
)
CONICS = Landscape(_conics, dict.fromkeys("pq", size(1, 10, 5, dist="normal", std=0.3)), {}, "p + q", 6.881)
LINKS = Landscape(
    _links,
    dict.fromkeys("abcd", size(0.5, 30, 20)),
    {"P": normal(100, 15), "Q": gumbel(50, 0.2), "fy": lognormal(100, 0.05)},
    "a + b + c + d",
    31.06,
)
BAR = Landscape(lambda a, f, e: (f + 10 * e) / (50 * a), {"a": size(1, 5, 3)}, {"f": normal(100, 10)}, "a", 2.874)
GUSTS = Landscape(
    lambda w, t, X, Y, e: (600 * Y * np.exp(0.1 * e) / (w * t**2) + 600 * X / (w**2 * t)) / 40000,
    {"w": size(1, 5, 4), "t": size(1, 5, 4)},
    {"X": normal(500, 100), "Y": normal(1000, 100)},
    "w * t",
    9.561,
)
MOUNT = Landscape(
    _mount, {"k": size(4, 40, 22)}, {"F": normal(1, 0.2), "w": normal(1, 0.1), "w2": normal(1.15, 0.01)}, "k", 15.31
)
ISOLATOR = Landscape(
    _isolator,
    {"k": size(0.05, 30, 15)},
    {"m": normal(1, 0.05), "w": normal(1, 0.05), "F": normal(1, 0.15)},
    "k",
    0.1155,
)
BRACKET = Landscape(
    _bracket,
    {"b": size(15, 30, 25), "h": size(20, 90, 80)},
    {"F": gumbel(700, 0.15), "s": lognormal(0.835, 0.018), "drive": normal(48, 1)},
    "b * h",
    689.0,
)
PANEL = Landscape(
    _panel,
    {"t": size(0.5, 6, 4), "r": size(0.1, 6, 1)},
    {"F": normal(1, 0.15), "w": normal(1, 0.08)},
    "t + r / 2",
    2.074,
)
HUMPS = Landscape(
    lambda p, q: 1 + (p * np.sin(4 * p) + 1.1 * q * np.sin(2 * q)) / 5,
    {"p": size(0, 3.7, 1.2, dist="normal", std=0.1), "q": size(0, 4, 2.5, dist="normal", std=0.1)},
    {},
    "(p - 3.7)**2 + (q - 4)**2",
    1.325,
    target=0.0228,
)
GLOBAL = {"search": "global"}
LANDSCAPES = {
    "tie, flag": replace(TIE, kind="flag"),
    "tie, crash": replace(TIE, kind="crash"),
    "tie, jump": replace(TIE, kind="jump"),
    "tie, flag at the start": replace(TIE, kind="flag", design={"a": size(10, 40, 12)}),
    "tie, crash at the start": replace(TIE, kind="crash", design={"a": size(10, 40, 12)}),
    "cantilever, flag": replace(CANTILEVER, kind="flag"),
    "portal frame, crash": replace(PORTAL, kind="crash"),
    "two bars, flag": replace(BARS, kind="flag"),
    "two conics, flag": replace(CONICS, kind="flag"),
    "four links, crash": replace(LINKS, kind="crash"),
    "bar, noise": BAR,
    "bar, slight noise": replace(BAR, usage=lambda a, f, e: (f + e) / (50 * a), best=2.621),
    "bar, skewed noise": replace(BAR, usage=lambda a, f, e: (f + 10 * np.exp(0.6 * e)) / (50 * a), best=3.386),
    "bar, noise alone": replace(BAR, usage=lambda a, e: (10 + e) / (5 * a), random={}, target=0.01, best=2.465),
    "bar, noisy flag": replace(BAR, kind="flag"),
    "cantilever, gusts": GUSTS,
    "mount, resonance": MOUNT,
    "panel, resonance": PANEL,
    "isolator, global": replace(ISOLATOR, options=GLOBAL),
    "humps, global": replace(HUMPS, options=GLOBAL),
    "bracket, global": replace(BRACKET, options=GLOBAL),
}

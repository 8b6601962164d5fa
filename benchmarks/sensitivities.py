"""Models whose moments and Sobol indices are known, for `sensitivity` and `surrogate`."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

import rbdo_sim


def uniform(low, high):
    return {"dist": "uniform", "low": low, "high": high}


def normal(mean, std):
    return {"dist": "normal", "mean": mean, "std": std}


def lognormal(mean, cov):
    return {"dist": "lognormal", "mean": mean, "cov": cov}


def _frozen(table):
    if table["dist"] == "uniform":
        return stats.uniform(table["low"], table["high"] - table["low"])
    if table["dist"] == "normal":
        return stats.norm(table["mean"], table["std"])
    if table["dist"] == "gumbel":
        scale = table["std"] * math.sqrt(6) / math.pi
        return stats.gumbel_r(table["mean"] - np.euler_gamma * scale, scale)
    spread = 1 + table["cov"] ** 2
    return stats.lognorm(math.sqrt(math.log(spread)), scale=table["mean"] / math.sqrt(spread))


@dataclass(frozen=True)
class Model:
    formula: str
    random: dict  # a variable named `seed` is hidden in the model, as its own noise

    def study(self, cost="expensive", **more):
        if "seed" not in self.random:
            return rbdo_sim.Study(random=self.random, model={"formulas": {"y": self.formula}, "cost": cost}, **more)
        random = {name: table for name, table in self.random.items() if name != "seed"}

        def noisy(**inputs):
            inputs["seed"] = np.random.default_rng(inputs["seed"]).normal()
            return {"y": self([inputs[name] for name in self.random])}

        return rbdo_sim.Study(random=random, model={"python": noisy, "seed": "seed", "version": "1"}, **more)

    def __call__(self, x):
        """Of one row for each variable, without rbdo-sim."""
        functions = {name: getattr(np, name) for name in ("sin", "exp", "log", "sqrt", "abs", "pi")}
        return eval(self.formula.replace("^", "**"), functions | {"max": np.maximum}, dict(zip(self.random, x)))

    @property
    def distributions(self):
        return [_frozen(table) for table in self.random.values()]

    def truth(self, samples=2**18):
        """Samples of the response, and the first-order and total indices by scipy's own estimator."""
        indices = stats.sobol_indices(func=self, n=samples, dists=self.distributions, rng=0)
        shares = stats.qmc.Sobol(len(self.random), rng=1).random(4 * samples) + 2.0**-31
        y = self([one.ppf(column) for one, column in zip(self.distributions, shares.T)])
        return y, indices.first_order, indices.total_order


def _sobol_g(weights):
    factors = (f"(abs(4 * x{i} - 2) + {weight}) / {1 + weight}" for i, weight in enumerate(weights))
    return Model(" * ".join(factors), {f"x{i}": uniform(0, 1) for i in range(len(weights))})


MODELS = {
    "linear": Model("a + 2 * b - 3 * c", dict.fromkeys("abc", normal(10, 1))),
    "beam": Model(
        "p * l^3 / (4 * e * w * h^3)",
        {"p": {"dist": "gumbel", "mean": 1e3, "std": 200}, "l": normal(2, 0.02), "e": lognormal(2e11, 0.05)}
        | {"w": normal(0.05, 0.002), "h": normal(0.1, 0.004)},
    ),
    "ishigami": Model("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", dict.fromkeys("abc", uniform(-math.pi, math.pi))),
    "borehole": Model(
        "2 * pi * tu * (hu - hl) / (log(r / rw) * (1 + 2 * l * tu / (log(r / rw) * rw^2 * kw) + tu / tl))",
        {"rw": uniform(0.05, 0.15), "r": uniform(100, 50000), "tu": uniform(63070, 115600), "hu": uniform(990, 1110)}
        | {"tl": uniform(63.1, 116), "hl": uniform(700, 820), "l": uniform(1120, 1680), "kw": uniform(9855, 12045)},
    ),
    "sobol-g": _sobol_g([0, 1, 4.5, 9, 99, 99]),
    "kink": Model("max(a + b, 2 * c - a) + 0.5 * abs(b)", dict.fromkeys("abc", normal(0, 1))),
    "late-kink": Model("a + b + 6 * max(c - 1.5, 0)", dict.fromkeys("abc", normal(0, 1))),
    "skewed": Model(
        "a * b + sqrt(c) * d",
        {
            "a": lognormal(1, 0.6),
            "b": {"dist": "gumbel", "mean": 2, "std": 0.8},
            "c": lognormal(2, 1),
            "d": normal(1, 0.5),
        },
    ),
    "step": Model("a + 0.5 * b + 2 * (b + c > 1)", dict.fromkeys("abc", normal(0, 1))),
    "noisy": Model("a + 0.5 * b^2 + 0.4 * seed", dict.fromkeys(["a", "b", "seed"], normal(0, 1))),
    "thirty": Model(
        " + ".join(f"{0.8**i:.4f} * x{i}" for i in range(30)) + " + 0.5 * x0 * x1 + 0.3 * x2^2",
        {f"x{i}": normal(0, 1) for i in range(30)},
    ),
}

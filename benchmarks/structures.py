"""Studies of any size, with judges that use nothing of the product. The tests use them too."""

import importlib.util
import tomllib
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.optimize import brentq

EXAMPLE = Path(__file__).parents[1] / "examples" / "truss-sizing"
_spec = importlib.util.spec_from_file_location("sized_truss", EXAMPLE / "truss.py")
_truss = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_truss)

SIZES = [1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8]


def normal(mean, std, **more):
    return {"dist": "normal", "mean": mean, "std": std, **more}


def gumbel(mean, cov):
    scale = mean * cov * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.hypot(1, cov))


def truss(members, gradients=False):
    """The example, with more panels or fewer. The sag allowed, and the largest area, grow with the span squared."""
    given, panels = tomllib.loads((EXAMPLE / "study.toml").read_text()), members // 5
    given["design"]["A"]["size"], given["constants"]["L"] = members, _truss.geometry(panels)[0].tolist()
    given["limit_states"]["sagging"]["safe"] = f"sag <= {2.6 * panels**2}"
    given["design"]["A"]["bounds"][1] *= max(members / 100, 1) ** 2
    function = "solve_with_gradients" if gradients else "solve"
    return given | {
        "model": {"python": f"{EXAMPLE / 'truss.py'}:{function}", "gradients": gradients, "cost": "expensive"}
    }


def truss_responses(A, E, loads):
    return _truss.solve(np.asarray(A), E, *loads)


def truss_pf(A, samples=400_000):
    """The hoist's load in even strata of its logarithmic tail; the strength and the modulus in closed form."""
    rng, unit = np.random.default_rng(1), [truss_responses(A, 1.0, load) for load in np.eye(3)]
    tails = np.exp(-20 * (np.arange(samples) + 0.5) / samples)
    loads = np.array(
        [rng.normal(1e4, 1e3, samples), gumbel(3e4, 0.25).isf(tails), gumbel(15e3, 0.35).rvs(samples, rng)]
    )
    worst = np.max([np.abs(member @ loads) for member in np.transpose([one["stress"] for one in unit])], axis=0)
    needed = np.array([one["sag"] for one in unit]) @ loads / (2.6 * (len(A) // 5) ** 2)
    chances = {"yielding": lognormal(400, 0.07).cdf(worst), "sagging": lognormal(210e3, 0.03).cdf(needed)}
    return {name: float(20 * np.mean(tails * chance)) for name, chance in chances.items()}


class FieldBeam:
    """A cantilever of unit length with four heights, under a load whose scatter is a series of cosines."""

    def __init__(self, terms, sections=100):
        self.terms, self._at, waves = terms, np.arange(sections) / sections, np.arange(terms)
        middles = self._at + 0.5 / sections
        arms = np.maximum(middles - self._at[:, None], 0) / sections
        self._mean = arms.sum(axis=1)
        self._by_term = arms @ np.cos(np.pi * np.outer(middles, waves)) * 0.3 / np.hypot(1, 0.6 * waves)

    def stress(self, h, xi):
        return 6 * (self._mean + xi @ self._by_term.T) / np.interp(self._at, np.linspace(0, 1, 4), h) ** 2

    def study(self):
        def solve(h, xi):
            return {"stress": self.stress(h, xi)}

        return {
            "design": {"h": {"size": 4, "bounds": [0.02, 0.5]}},
            "random": {"xi": normal(0, 1, size=self.terms)},
            "model": {"python": solve, "version": f"{self._by_term.shape}"},
            "objective": {"minimize": "(h[0] / 2 + h[1] + h[2] + h[3] / 2) / 3"},
            "limit_states": {"c": {"safe": "stress <= 100", "pf": 1e-3}},
        }

    def pf(self, h, samples=2_000_000, block=20_000):
        rng = np.random.default_rng(1)
        draws = (rng.standard_normal((block, self.terms)) for _ in range(samples // block))
        return float(np.mean([(self.stress(h, xi).max(axis=1) > 100).mean() for xi in draws]))


class Bridge:
    """A cross-braced truss on two supports, with a load of its own at each inner joint. Members yield or buckle."""

    def __init__(self, panels):
        joints = np.array([(3000.0 * (i // 2), 2500.0 * (i % 2)) for i in range(2 * panels + 2)])
        panel = np.array([(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)])
        ends = np.vstack([(0, 1), *(panel + 2 * i for i in range(panels))])
        spans = joints[ends[:, 1]] - joints[ends[:, 0]]
        self.lengths, links = np.hypot(*spans.T), np.eye(len(joints))[ends[:, 1]] - np.eye(len(joints))[ends[:, 0]]
        free = np.delete(np.arange(joints.size), [0, 1, 4 * panels + 1])
        strains = links[:, :, None] * (spans / self.lengths[:, None] ** 2)[:, None]
        self._strains = strains.reshape(len(ends), -1)[:, free]
        self._loads = -np.eye(joints.size)[np.ix_(free, 4 * np.arange(1, panels) + 1)]

    def responses(self, A, P):
        stiffness = self._strains.T * A * self.lengths @ self._strains
        stress = P @ (self._strains @ np.linalg.solve(stiffness, self._loads)).T
        return {"stress": stress, "buckling": -stress * self.lengths**2 / (1.6e6 * A)}

    def study(self):
        def solve(A, P):
            return self.responses(A, P)

        return {
            "design": {"A": {"size": len(self.lengths), "bounds": [50, 8000]}},
            "random": {"P": normal(6e4, 1.8e4, size=self._loads.shape[1])},
            "constants": {"L": self.lengths.tolist()},
            "model": {"python": solve, "version": f"{len(self.lengths)}"},
            "objective": {"minimize": "7.85e-6 * sum(L * A)"},
            "limit_states": {
                "yielding": {"safe": "abs(stress) <= 270", "pf": 1e-3},
                "stability": {"safe": "buckling <= 1", "pf": 1e-3},
            },
        }

    def pf(self, A, samples=1_000_000):
        """Of the likelier limit state."""
        loads = np.random.default_rng(1).normal(6e4, 1.8e4, (samples // 50_000, 50_000, self._loads.shape[1]))
        blocks = (self.responses(np.array(A), block) for block in loads)
        fails = [[(np.abs(one["stress"]) > 270).any(axis=1), (one["buckling"] > 1).any(axis=1)] for one in blocks]
        return float(np.mean(fails, axis=(0, 2)).max())


def springs(count, cost="cheap", **variable):
    """In series, each of a stiffness to be chosen: by default among ten stock sizes."""
    return {
        "design": {"k": {"size": count, **(variable or {"values": SIZES})}},
        "random": {"P": normal(1, 0.1), "S": normal(1, 0.05)},
        "constants": {"share": (1 + np.arange(count) / count).tolist()},
        "model": {"cost": cost, "formulas": {"u": "P * mean(share / k)"}},
        "objective": {"minimize": "sum(k)"},
        "limit_states": {"c": {"safe": "u <= 0.6 * S", "pf": 1e-3}},
    }


def springs_pf(k):
    give = np.mean((1 + np.arange(len(k)) / len(k)) / k)
    return float(stats.norm.sf((0.6 - give) / np.hypot(0.03, 0.1 * give)))


def lightest_springs(count, sizes=SIZES, pf=1e-3):
    """Exactly: by dynamic programming over the weight, or without sizes in closed form."""
    shares = 1 + np.arange(count) / count
    most = count * brentq(lambda give: (0.6 - give) / np.hypot(0.03, 0.1 * give) - stats.norm.isf(pf), 0.1, 0.6)
    if sizes is None:
        return np.sqrt(shares).sum() ** 2 / most
    least = {0: 0.0}
    for share in shares:
        before, least = least, {}
        for weight, give in before.items():
            for size in sizes:
                least[weight + size] = min(least.get(weight + size, np.inf), give + share / size)
    return min(weight for weight, give in least.items() if give <= most)


def many_limit_states(count, sizes=10):
    """Each is a stress that two of the sizes share."""
    mixes = np.random.default_rng(0).uniform((0.5, 0.5, 0), (1.5, 1.5, 0.5), (count, 3)).round(3)
    return {
        "design": {f"d{i}": {"bounds": [0.5, 20]} for i in range(sizes)},
        "random": {"P": normal(1, 0.1), "Q": {"dist": "gumbel", "mean": 1, "cov": 0.2}, "S": normal(1, 0.05)},
        "model": {
            "formulas": {
                f"s{i}": f"({p} * P + {q} * Q) / (d{i % sizes} + {share} * d{(7 * i + 1) % sizes})"
                for i, (p, q, share) in enumerate(mixes)
            }
        },
        "objective": {"minimize": " + ".join(f"d{i}" for i in range(sizes))},
        "limit_states": {f"c{i}": {"safe": f"s{i} <= S", "pf": 1e-3} for i in range(count)},
    }


def many_random_variables(count):
    loads = " + ".join(f"{1 + i / count:.3f} * x{i}" for i in range(count))
    return {
        "design": {"b": {"bounds": [0.5, 20]}, "h": {"bounds": [0.5, 20]}},
        "random": {f"x{i}": normal(1, 0.3) for i in range(count)},
        "model": {"formulas": {"s": f"({loads}) / {count} / (b * h^2)"}},
        "objective": {"minimize": "b + h"},
        "limit_states": {"c": {"safe": "s <= 1", "pf": 1e-3}},
    }


def _four_sizes(formula, **more):
    return {
        "design": {"d": {"size": 4, "bounds": [0.1, 20]}},
        "random": {"P": normal(1, 0.1), "Q": normal(1, 0.2)},
        "model": {"formulas": {"u": formula}},
        "objective": {"minimize": "sum(d)"},
        "limit_states": {"c": {"safe": "u <= 1", "pf": 1e-3}},
    } | more


def many_elements(count):
    """Stresses along a beam whose height is a cubic."""
    height = "d[0] * (1 - x)^3 + 3 * d[1] * x * (1 - x)^2 + 3 * d[2] * x^2 * (1 - x) + d[3] * x^3"
    places = (np.arange(count) / count).tolist()
    return _four_sizes(f"(P * (1 - x) + (Q - 1) * sin(9 * x)) / ({height})^2", constants={"x": places})


def many_cases(count):
    """A load from all directions."""
    cases = {f"c{i}": {"a": float(np.cos(i)), "b": float(np.sin(i))} for i in range(count)}
    return _four_sizes("(a * P / d[0] + b * Q / d[1])^2 + (a * Q / d[2])^2 + (b * P / d[3])^2", cases=cases)


def many_focal_elements(intervals):
    """Two for each interval variable."""
    evidence = {f"z{i}": {"intervals": [[0.9, 1.1], [1, 1.3]], "masses": [0.6, 0.4]} for i in range(intervals)}
    return _four_sizes(f"P * mean({', '.join(evidence)}) * mean(1 / d)", epistemic=evidence)


def long_series(count):
    """Each component has a strength of its own."""
    return _four_sizes(
        "",
        random={"P": normal(1, 0.1), "R": normal(1, 0.05, size=count)},
        model={"formulas": {f"u{i}": f"{1 + i / count} * P / d[{i % 4}] / R[{i}]" for i in range(count)}},
        limit_states={f"c{i}": {"safe": f"u{i} <= 1"} for i in range(count)},
        systems={"any": {"fails": " or ".join(f"c{i}" for i in range(count)), "pf": 1e-3}},
    )


def tubes(rows):
    """Areas and section moduli of rectangular hollow sections, in no order."""
    height, aspect, wall = np.random.default_rng(0).uniform((40, 0.3, 0.02), (400, 1, 0.1), (rows, 3)).T
    width, hole = aspect * height, np.array([aspect - 2 * wall, 1 - 2 * wall]) * height
    inertia = (width * height**3 - hole[0] * hole[1] ** 3) / 12
    return (width * height - hole.prod(axis=0)).round(1), (2 * inertia / height).round()


def columns_of_tubes(rows, cost, folder):
    """Five members in compression and bending, each with its own target, and the least weight that meets them."""
    (areas, moduli), moments = tubes(rows), [5e6, 1e7, 2e7, 4e7, 8e7]
    lines = (f"T{i},{area},{modulus}" for i, (area, modulus) in enumerate(zip(areas, moduli)))
    (path := Path(folder) / "tubes.csv").write_text("\n".join(["Section,A,W", *lines]))
    study = {
        "design": {"tube": {"catalogue": str(path), "size": len(moments)}},
        "random": {"P": normal(1, 0.15)},
        "constants": {"M": moments},
        "model": {"cost": cost, "formulas": {"stress": "P * (1e5 / tube.A + M / tube.W)"}},
        "objective": {"minimize": "sum(tube.A)"},
        "limit_states": {"c": {"safe": "stress <= 300", "pf": 1e-3, "each": True}},
    }
    load = stats.norm(1, 0.15).isf(1e-3)
    return study, sum(areas[load * (1e5 / areas + moment / moduli) <= 300].min() for moment in moments)

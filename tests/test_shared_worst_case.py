"""The worst case that a system's components share, against a grid over the box for each sample."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from studies import hidden
from support import NORMAL

import rbdo_sim
from rbdo_sim.probability.events import SystemEvent
from rbdo_sim.probability.evidence import FocalElements
from rbdo_sim.probability.marginal import Marginal
from rbdo_sim.probability.space import Space
from rbdo_sim.problem import SystemProbability
from rbdo_sim.reliability.minimax import linear_minimax
from rbdo_sim.verification.events import Events
from rbdo_sim.verification.worst_case import best_case, placed

BOXES, MASSES = [(-1, 0.5), (0, 1)], [0.4, 0.6]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("p or q", 2),
        ("at_least(2, p, q, r, s)", 6),
        ("(p or q) and (r or s) or p", 3),
        ("p and not q or q and not r", 3),
    ],
)
def test_the_cut_sets_are_the_event(text, count):
    event = SystemEvent(text, "pqrs")
    margins = np.array([*itertools.product([-1.0, 1.0], repeat=len(event.components))]).T
    sets = event.all_cut_sets
    assert np.array_equal((sets.literals(margins)[sets.members] < 0).all(axis=1).any(axis=0), event.margin(margins) < 0)
    assert len(sets.members) <= count


@pytest.mark.parametrize("size", [1, 3])
def test_the_linear_minimax_is_that_of_a_linear_program(size):
    rng = np.random.default_rng(size)
    values, slopes, lower = rng.normal(size=(20, 3)), rng.normal(size=(20, 3, size)), -rng.random((20, size))
    for c, g, low, step in zip(values, slopes, lower, linear_minimax(values, slopes, lower, lower + 1)):
        bounds = [*zip(low, low + 1), (None, None)]
        least = optimize.linprog(np.eye(size + 1)[-1], np.c_[g, -np.ones(3)], -c, bounds=bounds).fun
        assert (c + g @ step).max() == pytest.approx(least, abs=1e-3)


class Formulas:
    """Margins of a, b, c and the interval variables z and w."""

    def __init__(self, margins):
        self.margins = margins

    def sample(self, design, u, rows, z=None):
        return np.array(self.margins(*u.T, *z.T))[list(rows)]


def events(text, margins):
    focal = FocalElements.product([(BOXES, MASSES), ([(-1, 1)], [1])])
    space = Space([], dict.fromkeys("abc", Marginal("normal", 0.0, 1.0)), {}, "zw", focal, (), {}, {})
    event = SystemEvent(text, "pqr")
    system = SystemProbability("s", tuple(map("pqr".index, event.components)), 0.1, event)
    (found,) = placed(Events(Formulas(margins), space, np.zeros(0), (system,)).with_units(), True)
    return found


def opposed(a, b, c, z, w):
    return 1 - a - 2 * z, 0.5 - b + 2 * z, 1 - c - 2 * np.exp(-4 * (z - 0.3) ** 2)


def ridged(a, b, c, z, w):
    return 1 - a - 2 * z - w, 1 - b + z + 1.5 * w, 0.5 - c + z - w**2


@pytest.mark.parametrize(
    ("text", "margins", "fails"),
    [
        ("p or q or r", opposed, lambda p, q, r: p | q | r),
        ("p and q", opposed, lambda p, q, r: p & q),
        ("p and not q", opposed, lambda p, q, r: p & ~q),
        ("p and not r or r and not p", opposed, lambda p, q, r: p ^ r),
        ("at_least(2, p, q, r)", opposed, lambda p, q, r: p & q | p & r | q & r),
        ("p and q", ridged, lambda p, q, r: p & q),
        ("p and q and r", ridged, lambda p, q, r: p & q & r),
        ("p and q or not r and q", ridged, lambda p, q, r: p & q | ~r & q),
    ],
)
def test_a_sample_fails_if_one_place_in_its_box_fails_the_system(text, margins, fails):
    u, found = np.random.default_rng(0).standard_normal((1500, 4)), events(text, margins)
    low, high = np.array(BOXES)[(stats.norm.cdf(u[:, 3]) > MASSES[0]).astype(int)].T
    z = low + np.linspace(0, 1, 81)[:, None] * (high - low)
    across = np.linspace(-1, 1, 81 if margins is ridged else 1)
    grid = np.vstack([fails(*(g < 0 for g in margins(*u.T[:3], z, w))) for w in across])
    possible, certain = found(u)[0] < 0, best_case(found)(u)[0] < 0
    assert not (grid.any(axis=0) & ~possible).any() and np.mean(possible & ~grid.any(axis=0)) < 0.015
    assert np.mean(certain != grid.all(axis=0)) < 0.01


def test_a_surrogate_that_misplaces_the_worst_case_does_not_hide_failures():
    """Its errors cancel in the system's true margin, but leave one component safe at the place that it picks."""

    def wrong(a, b, c, z, w):
        return opposed(a, b, c, z + 0.1, w)

    truth, u = events("p and q", opposed), np.random.default_rng(1).standard_normal((5000, 4))
    (guide,) = placed(replace(truth, sampler=Formulas(wrong)), False)
    assert np.array_equal(replace(guide, sampler=truth.sampler)(u) < 0, truth(u) < 0)


WRITINGS = {
    "a life": lambda g: np.exp(12 * g) - 1,
    "a damage": lambda g: 1 - np.exp(-12 * g),
    "levelled off": lambda g: np.tanh(100 * g),
    "a flag": np.sign,
}


@pytest.mark.parametrize("writing", WRITINGS)
@pytest.mark.parametrize("text", ["p and q", "p and not q"])
def test_how_a_margin_is_written_does_not_matter(text, writing):
    u = np.random.default_rng(0).standard_normal((3000, 4))
    written = events(text, lambda *point: [*map(WRITINGS[writing], opposed(*point))])
    assert np.mean((written(u) < 0) != (events(text, opposed)(u) < 0)) < 1e-3


def test_a_flag_of_an_expensive_model_hides_the_shared_place_and_nothing_is_verified():
    """Both fail just where the flag trips, with a plausibility of 0.0046. Runs anywhere else see far fewer failures."""
    given = {
        "random": dict.fromkeys("ab", NORMAL),
        "epistemic": {"z": {"intervals": [[-1, 1]]}},
        "model": {"formulas": {"g": "3.402 - a - 2 * z", "flag": "where(z + 0.2 * b < 0.3, -0.5, 0.5)"}},
        "limit_states": {"p": {"safe": "g >= 0"}, "q": {"safe": "flag >= 0"}},
        "systems": {"s": {"fails": "p and q", "pf": 0.003}},
    }
    result = rbdo_sim.verify(hidden(given), surrogate="none", seed=1)
    assert result.status == "unverified" and "flag only passes or fails" in result.reason
    assert result.checks["s"].high == 1 and not result.checks["s"].samples


@pytest.mark.parametrize(("cap", "verdict"), [(0.1, "undecided"), (99, "missed")])
def test_plateaus_over_two_variables_hide_a_corner_and_nothing_is_verified(cap, verdict):
    """All three fail in a small triangle of the box, with a plausibility of 0.0045 whatever the cap."""
    margins = {"p": "a + 1.5 * z", "q": "b - 0.75 * z + 1.3 * w", "r": "c - 0.75 * z - 1.3 * w"}
    given = rbdo_sim.Study(
        random=dict.fromkeys("abc", NORMAL),
        epistemic={name: {"intervals": [[-1, 1]]} for name in "zw"},
        model={"formulas": {f"g{name}": f"min(1.492 - ({load}), {cap})" for name, load in margins.items()}},
        limit_states={name: {"safe": f"g{name} >= 0"} for name in margins},
        systems={"s": {"fails": "p and q and r", "pf": 0.003}},
    )
    result = rbdo_sim.verify(given, precision=0.3)
    assert result.checks["s"].verdict == verdict and ("levels off" in result.reason) == (verdict == "undecided")
    if verdict == "undecided":
        assert rbdo_sim.analyze(given, method="mcs").checks["s"].pf is None

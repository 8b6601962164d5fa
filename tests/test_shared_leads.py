"""What one check's runs show of a model counts for every check that needs that model."""

import numpy as np
import pytest
from support import NORMAL, tail

import rbdo_sim

WINDOW = tail(2) * (1 - 2 * tail(1)) ** 2  # five times the target of `ultimate`


def windowed(fault):
    """Case q fails in a window that no corner meets. It lies where `service` is sampled, for case p's sake."""

    def model(x, y, v, z, w, case):
        along = (-x + y + v) / 3**0.5
        if case == 1:
            return {"g": 2.4 - along, "h": 9.0}
        return {"g": 3.4 - x, "h": 3.4 - x} | (fault if along > 2 and abs(z) < 1 and abs(w) < 1 else {})

    return rbdo_sim.Study(
        random=dict.fromkeys("xyvzw", NORMAL),
        cases={"p": {"case": 1}, "q": {"case": 2}},
        model={"python": model, "on_failure": "unsafe", "retries": 0},
        limit_states={
            "service": {"safe": "g >= 0", "pf": 0.03},
            "ultimate": {"safe": "h >= 0", "cases": ["q"], "pf": 0.002},
        },
    )


@pytest.mark.parametrize(("fault", "batch"), [({"g": np.nan, "h": np.nan}, 8), ({"h": -1.0}, 1)])
def test_a_region_that_only_another_checks_samples_meet_is_counted(fault, batch):
    result = rbdo_sim.verify(windowed(fault), {}, batch=batch, precision=0.4)
    check = result.checks["ultimate"]
    assert check.verdict == "missed" and check.low < WINDOW < check.high


def test_a_region_that_could_not_be_measured_leaves_every_check_on_its_model_undecided():
    """Its probability is 3.3e-4, and it lies where only `both` is sampled."""

    def model(x, z, case):
        if case == 2 and 2 < min(x, z) <= max(x, z) < 2.6:
            raise RuntimeError("diverged")
        return {"g": 3.2 - (x + z) / 2**0.5 if case == 1 else 3.8 + (x + z) / 2**0.5}

    given = rbdo_sim.Study(
        random=dict.fromkeys("xz", NORMAL),
        cases={"p": {"case": 1}, "q": {"case": 2}},
        model={"python": model, "on_failure": "unsafe", "retries": 0},
        limit_states={"both": {"safe": "g >= 0", "pf": 0.002}, "q": {"safe": "g >= 0", "cases": ["q"], "pf": 0.0002}},
    )
    result = rbdo_sim.verify(given, {}, seed=2)
    leads = [lead["checks"] for lead in result.details["leads"] if lead["outcome"] == "open"]
    assert ["both"] in leads and ["q"] in leads and result.checks["q"].verdict == "undecided"


@pytest.mark.parametrize("component", "ab")
def test_a_system_and_a_component_of_fewer_models_may_both_have_targets(component):
    models = {name: {"cost": "expensive", "formulas": {f"g{name}": f"3.3 - {x}"}} for name, x in ("ax", "by")}
    limits = {name: {"safe": f"g{name} >= 0"} | ({"pf": 0.002} if name == component else {}) for name in "ab"}
    systems = {"s": {"fails": "a or b", "pf": 0.003}}
    given = rbdo_sim.Study(random=dict.fromkeys("xy", NORMAL), models=models, limit_states=limits, systems=systems)
    result = rbdo_sim.verify(given, {})
    assert result.status == "verified" and result.checks["s"].low < 2 * tail(3.3) < result.checks["s"].high


@pytest.mark.parametrize(("second", "safe"), [(lambda y: {"t": y}, "max(s, t) <= 4"), (lambda s: {"t": s}, "t <= 4")])
def test_a_shared_models_jump_counts_for_a_margin_that_needs_a_second_model(second, safe):
    """The ball has a probability of 0.009, and only `a` is sampled near it."""

    def first(x, y, z):
        return {"v": (x + y) / 2**0.5, "s": z + 20 * ((x - 1.56) ** 2 + (y - 1.56) ** 2 + z**2 < 1)}

    given = rbdo_sim.Study(
        random=dict.fromkeys("xyz", NORMAL),
        models={"first": {"python": first}, "second": {"python": second}},
        limit_states={"a": {"safe": "v <= 2.2", "pf": 0.03}, "b": {"safe": safe, "pf": 0.001}},
    )
    result = rbdo_sim.verify(given, {}, max_calls=500)
    assert result.checks["b"].verdict != "met" and any("b" in lead["checks"] for lead in result.details["leads"])

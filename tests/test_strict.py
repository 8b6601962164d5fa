"""`<` and `>` do not hold at equality."""

import pytest
from support import BAR, limit, tail

import rbdo_sim


@pytest.mark.parametrize("safe", ["ok > 0", "0 < ok", "1 - ok < 1", "max(110 - load, 0) > 0"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"model": {"formulas": {"ok": "load <= 110"}, "cost": "expensive"}},
        {"systems": {"s": {"fails": "c", "pf": 0.01}}},
    ],
    ids=["cheap", "expensive", "system"],
)
def test_equality_fails_a_strict_limit(safe, more):
    study = rbdo_sim.Study(**BAR | {"model": {"formulas": {"ok": "load <= 110"}}} | limit(safe) | more)
    for check in rbdo_sim.verify(study, precision=0.3).checks.values():
        assert check.verdict == "missed" and check.low <= 1.02 * tail(1) and tail(1) <= 1.02 * check.high


def test_equality_meets_a_limit_that_allows_it():
    assert rbdo_sim.verify(rbdo_sim.Study(**BAR | limit("max(110 - load, 0) >= 0"))).checks["c"].pf == 0


@pytest.mark.parametrize(("sizes", "least"), [({"bounds": [1, 10]}, 4), ({"bounds": [1, 10], "integer": True}, 5)])
def test_a_strict_constraint_is_not_met_at_equality(sizes, least):
    study = rbdo_sim.Study(**BAR | {"design": {"a": sizes}, "constraints": {"thick": "a > 4"}})
    assert not rbdo_sim.verify(study, {"a": 4}, precision=0.3).constraints["thick"]["holds"]
    result = rbdo_sim.run(study, precision=0.3)
    assert result.status == "verified" and result.design["a"] == pytest.approx(least, rel=1e-3)

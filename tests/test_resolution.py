"""Scatter that lies beyond the twelve digits which a model is given."""

import pytest
from support import NORMAL, limit, scripted

import rbdo_sim

EPOCH = 1.8e9  # seconds, beside which a millisecond is the thirteenth digit


def fed(jitter, gate, safe="spare >= 0"):
    models = {"clock": {"formulas": {"arrival": f"{EPOCH} + {jitter} * a"}}, "gate": {"python": gate}}
    return rbdo_sim.Study(random={"a": NORMAL}, models=models, **limit(safe, pf=0.05))


def lateness(arrival):
    return {"spare": 0.5 - 1e3 * (arrival - EPOCH)}


@pytest.mark.parametrize("sampling", ["auto", "mcs"])
def test_a_fed_model_that_would_never_see_its_scatter_is_refused(sampling):
    """It fails one time in four."""
    with pytest.raises(rbdo_sim.StudyError, match=r"models\.gate: its input arrival ranges over only"):
        rbdo_sim.verify(fed(7e-4, lateness), {}, sampling=sampling)


def test_so_is_a_deck():
    folder = scripted("""awk '{ print "spare =", 0.5 - 1e3 * ($1 - 1.8e9) }' deck""", folder="here").parent
    model = {"command": str(folder / "solve.sh"), "templates": {"deck": str(folder / "deck.tmpl")}}
    given = {"random": {"t": NORMAL | {"mean": EPOCH, "std": 7e-4}}, "model": model} | limit("spare >= 0", pf=0.05)
    (folder / "deck.tmpl").write_text("{{ t }}\n")
    with pytest.raises(rbdo_sim.StudyError, match="its input t ranges over only"):
        rbdo_sim.verify(rbdo_sim.Study(**given), {}, sampling="mcs")


def test_so_is_a_response_that_is_as_fine_itself():
    given = fed(7e-4, lambda arrival: {"departure": arrival + 60}, f"departure <= {EPOCH + 60.0005!r}")
    with pytest.raises(rbdo_sim.StudyError, match="its input arrival ranges over only"):
        rbdo_sim.verify(given, {}, sampling="mcs")


def test_an_input_that_is_constant_but_for_its_feeders_rounding_is_no_fault():
    def gate(arrival, a):
        return {"imbalance": arrival / EPOCH - 1, "spare": 3 - a + 0.001 * (arrival >= EPOCH)}

    assert rbdo_sim.verify(fed(1e-4, gate, "spare + imbalance >= 0"), {}).status == "verified"

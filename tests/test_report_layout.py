"""The report in a real browser."""

from pathlib import Path

from browser import layouts
from support import needs

import rbdo_sim

LONG = "the_name_of_a_quantity_that_goes_on_for_much_longer_than_a_phone_is_wide"


@needs("chromium")
def test_the_report_fits_a_phone_and_a_sheet_of_a4():
    load = {"dist": "normal", "mean": 100, "std": 10, "characteristic": 0.95, "unit": "kN/m", "description": LONG * 2}
    study = rbdo_sim.Study(
        title=LONG,
        design={"a": {"size": 45, "bounds": [1, 10], "start": 3}},
        random={LONG: load},
        cases={LONG: {"k": 1.2}, "calm": {"k": 1}},
        model={"formulas": {"stress": f"k * {LONG} / a"}},
        limit_states={
            LONG: {"safe": "stress <= 50", "pf": 0.01},
            "c": {"safe": "a >= stress / 20", "pf": 0.01, "each": True},
        },
    )
    rbdo_sim.analyze(study, out="out")
    found = layouts(Path("out/report.html").read_text())
    for medium, facts in found.items():
        assert (facts["overflow"], facts["scrolling"]) == (0, []), medium
    assert found["phone"]["hidden"] and not found["print"]["hidden"]
    assert found["phone"]["smallest"] >= 9 and found["print"]["smallest"] >= 8

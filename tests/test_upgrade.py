"""Caches that the release with format 1 wrote: its good runs stay free, and its wrong ones are never served."""

import os
import shutil
import sqlite3
import sys
from pathlib import Path
from unittest import mock

import pytest
from rbdo_cache import Store
from support import DATA, cli, edit

import rbdo_sim
from rbdo_sim.verification.verifier import Verifier

LONG_AGO, FAR_AHEAD = (10**9, 10**9), (4 * 10**9, 4 * 10**9)
SCREEN = 3  # runs that format 1 did not make: two corners, and one of them again to test for noise


@pytest.fixture(autouse=True)
def old_folder(own_folder, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(DATA / "format-1-misread", ".", dirs_exist_ok=True)


def verified(name):
    """By counting, as that release did, so that the samples asked for are the stored ones."""
    with mock.patch.object(Verifier, "allows_residuals", return_value=False):
        result = rbdo_sim.verify(f"{name}.toml")
    return result.responses["y"], result.calls.new, " ".join(result.warnings)


def without_kept_output():
    sqlite3.connect("cache.db").execute("DELETE FROM outputs").connection.commit()


def test_a_study_that_was_read_rightly_pays_only_for_the_screen():
    assert verified("sound") == (3, SCREEN, "")
    assert verified("sound") == (3, 0, "")


def test_rays_are_paid_for_once_and_leave_the_old_runs_usable():
    first, again = (rbdo_sim.verify("sound.toml") for _ in range(2))
    assert first.status == "verified" and first.calls.cached and first.calls.new <= SCREEN + 28 and not again.calls.new
    assert verified("sound") == (3, 0, "")


def test_wrong_readings_are_read_again_from_the_kept_output():
    assert rbdo_sim.verify("paged.toml", max_calls=1).calls.new == 0
    ratios = "SELECT DISTINCT round((responses ->> 'y') / (inputs ->> 'x'), 4) FROM runs WHERE model = 1"
    assert Store(Path("cache.db")).query(ratios) == [(2,)]
    assert verified("paged")[0] == 6


def test_the_user_is_told_of_corrected_readings():
    assert "stored runs wrongly" in verified("paged")[2]


@pytest.mark.parametrize(("name", "value", "words"), [("paged", 6, "are not used"), ("sound", 3, "are used")])
def test_without_kept_output_a_few_runs_decide(name, value, words):
    without_kept_output()
    found, new, warnings = verified(name)
    assert found == value and words in warnings and (new <= SCREEN + 3) == (name == "sound")
    assert verified(name) == (value, 0, "")


def test_runs_of_a_deck_that_was_filled_in_wrongly_do_not_start_the_surrogate():
    result = rbdo_sim.verify("signed.toml", seed=1)
    assert result.responses == {"y": -3} and result.calls.reused == 1  # the new run at the means


def test_a_helper_that_is_older_than_the_runs_costs_none():
    os.utime("lib/notch.py", LONG_AGO)
    value, new, warnings = verified("helper")
    assert (value, new) == (3, SCREEN) and "did not record notch.py" in warnings
    assert verified("helper") == (3, 0, "")
    edit("lib/notch.py", "1.0", "2.0")
    os.utime("lib/notch.py", LONG_AGO)
    assert verified("helper")[0] == 6


def test_a_helper_that_is_newer_but_the_same_costs_a_few_runs_once():
    os.utime("lib/notch.py", FAR_AHEAD)
    Path("runs.csv").write_text("x,y\n1,1\n")
    refused = cli("cache", "import", "helper.toml", "runs.csv")
    assert refused.exit_code == 2 and "rbdo-sim check" in refused.stderr
    value, new, warnings = verified("helper")
    assert value == 3 and 1 <= new - SCREEN <= 3 and "notch.py is newer" in warnings
    assert verified("helper") == (3, 0, "")


def test_a_helper_edited_before_the_upgrade_serves_nothing_stale_and_loses_nothing():
    before = Store(Path("cache.db")).query("SELECT * FROM runs WHERE model = 4")
    edit("lib/notch.py", "1.0", "2.0")
    os.utime("lib/notch.py", FAR_AHEAD)
    value, _, warnings = verified("helper")
    assert value == 6 and "are not used" in warnings
    assert Store(Path("cache.db")).query("SELECT * FROM runs WHERE model = 4") == before


def test_a_file_that_may_not_be_written_still_opens(monkeypatch):
    before = Path("cache.db").read_bytes()
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert "paged.sh" in cli("cache", "export", "cache.db").stdout and Path("cache.db").read_bytes() == before

"""Valid studies that do not say what their authors meant."""

from pathlib import Path

import pytest
from support import BAR, LOAD, SOLVE, cli, limit, scripted

import rbdo_sim


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"random": {"load": LOAD, "Kt": LOAD}}, "Kt changes nothing"),
        (
            {"random": {"load": LOAD, "Kt": LOAD}, "model": {"formulas": {"stress": "load / a", "peak": "Kt"}}},
            "Kt changes",
        ),
        (limit("stress <= 50", reliability=0.001), "Did you mean pf = 0.001?"),
        (limit("stress <= 50", pf=0.999), "Did you mean reliability = 0.999?"),
        (limit("stress <= 50", beta=0.001), "Did you mean pf = 0.001?"),
        ({"random": {"load": {"dist": "normal", "mean": 100, "cov": 5}}}, "write cov = 0.05"),
        (limit("stress <= min(load, 40,000)"), "40,000 is read as separate numbers"),
        ({"model": {"formulas": {"stress": "max(load / a, 2,5)"}}}, "2,5 is read"),
        (
            {"constants": {"fy": 50}, "model": lambda a, load: {"stress": load / a, "fy": 30}} | limit("stress <= fy"),
            "returns fy",
        ),
        ({"constants": {"stress": 20}, "model": lambda a, load: {"stress": load / a}}, "If it returns stress"),
        ({"model": lambda a, load: {"stress": load / a, "a": a / 1000}}, "returns a, which is also a variable"),
    ],
)
@pytest.mark.parametrize("command", ["check", "run", "verify"])
def test_every_command_warns(change, words, command):
    result = getattr(rbdo_sim, command)(rbdo_sim.Study(**BAR | change), precision=0.5, max_calls=20)
    assert sum(words in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    "change",
    [
        limit("stress <= where(a > 2,100,200)"),
        limit("stress <= min(load, 40, 500)"),
        {"model": lambda a, load: {"stress": load / a, "a": a}},
        {"model": lambda **given: {"stress": given["load"] / given["a"]}, "random": {"load": LOAD, "S": LOAD}}
        | limit("stress <= S"),
    ],
)
def test_sound_studies_get_no_warning(change):
    assert not rbdo_sim.verify(rbdo_sim.Study(**BAR | change), precision=0.5).warnings


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        ("{{ '%.1f' % a }} {{ b }}", "rounds away"),
        ("{{ '%3.1f' % (a * 10) }}e-1 {{ b }}", "overflows"),
        ("{{ a }} 5 {{ b }}", "b changes nothing"),
    ],
)
def test_what_check_says_of_a_deck_reaches_the_terminal_the_result_and_the_report(deck, words):
    path = scripted()
    (path.parent / "deck.tmpl").write_text(deck)
    done = cli("verify", path, "--max-calls", 6, "--out", "out")
    assert words in done.stdout and all(
        words in Path("out", name).read_text() for name in ("result.json", "report.html")
    )
    assert any(words in warning for warning in rbdo_sim.check(path).warnings)


def test_noise_that_check_has_paid_for_is_told_again():
    path = scripted("""awk '{ printf "g = %.9f\\n", $1 + $2 + 0.05 * sin($1 * 1e7) }' deck""")
    assert rbdo_sim.check(path).warnings == rbdo_sim.verify(path, max_calls=1).warnings != []


@pytest.mark.parametrize(
    ("earlier", "reader", "warned"),
    [(1, {}, True), (9, {}, False), (1, {"occurrence": "last"}, False), (1, None, True)],
)
def test_an_earlier_occurrence_is_named_only_if_it_is_more_severe_and_was_not_chosen_against(earlier, reader, warned):
    responses = {} if reader is None else {"g": {"regex": r"g = (\S+)"} | reader}
    path = scripted(f"echo g = {earlier}\n" + SOLVE, responses=responses)
    for _ in range(2):  # the second from the cache
        assert any("occurrence" in warning for warning in rbdo_sim.verify(path, max_calls=1).warnings) == warned


def test_a_response_that_never_varies_is_named():
    assert "g was 2 in every run" in " ".join(rbdo_sim.verify(scripted("echo g = 2"), precision=0.5).warnings)

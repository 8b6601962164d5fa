"""Design variables that are rows of a table: what reads them, what names them, and what an edit keeps."""

import json
from pathlib import Path

import numpy as np
import pytest
from projects import files, opened
from rbdo_adapters.decks.templates import Template
from support import cli, edit, write

import rbdo_sim

TABLE = "Section;A [mm2];W;grade\nS100;10;34;mild\nS120;13;53;mild\nH120;25;106;hard\nS160;20;109;hard\n"
FRAME = {
    "design": {"beam": {"catalogue": "sections.csv"}},
    "random": {"M": {"dist": "normal", "mean": 1000, "std": 100}},
    "model": {"formulas": {"s": "M / beam.W"}},
    "objective": {"minimize": "beam.A"},
    "limit_states": {"c": {"safe": "s <= 12", "pf": 0.01}},
}
MEMBERS = FRAME | {
    "design": {"t": {"bounds": [1, 2]}, "m": {"catalogue": "sections.csv", "size": 2, "start": ["S100", "S160"]}},
    "model": {"formulas": {"s": "M / m.W / t"}},
    "objective": {"minimize": "sum(m.A) + m[1].A"},
}
FUNCTION = "def f(beam, M):\n    return {'s': M / beam['W'] / (2 if beam.grade == 'hard' else 1)}\n"


@pytest.fixture(autouse=True)
def table(own_folder):
    Path("sections.csv").write_text(TABLE)


def study(tables=FRAME, **more):
    return rbdo_sim.Study(**tables | more)


def at_means(given, design=None):
    return rbdo_sim.verify(given, design, max_calls=1)


def test_each_column_that_is_read_is_a_variable_and_the_space_knows_their_rows():
    space = study(MEMBERS)._define().space
    assert [(one.name, [space.names[i] for i in one.columns]) for one in space.catalogues] == [
        ("m[0]", ["m.A[0]", "m.W[0]"]),
        ("m[1]", ["m.A[1]", "m.W[1]"]),
    ]
    assert space.catalogues[0].rows.tolist() == [[10, 34], [13, 53], [25, 106], [20, 109]]
    assert space.design[1].values == (10, 13, 20, 25) and [v.start for v in space.design] == [1.5, 10, 34, 20, 109]


def test_a_row_is_given_and_reported_by_its_name():
    result = rbdo_sim.analyze(study(), {"beam": "s 160"})
    assert (result.design, result.objective) == ({"beam": "S160"}, 20)
    assert result.checks["c"].beta == pytest.approx((12 * 109 - 1000) / 100)
    done = cli("analyze", write(MEMBERS), "--design", "m=H120,m[0]=S120,t=2", "--json")
    assert json.loads(done.stdout)["design"] == {"t": 2, "m": ["S120", "H120"]}
    assert json.loads(done.stdout)["objective"] == 13 + 25 + 25


def test_names_may_look_like_numbers():
    Path("sections.csv").write_text("d;A;W\n08;1;2\n10,5;3;4\n")
    assert [at_means(study(), f"beam={name}").design["beam"] for name in ("08", "10.5")] == ["08", "10,5"]


def test_names_stay_text_in_the_terminal_and_the_report():
    edit("sections.csv", "S160", "<b>[red]$x$")
    design = {"m": {"catalogue": "sections.csv", "size": 13, "start": "<b>[red]$x$"}, "t": {"bounds": [1, 2]}}
    done = cli("analyze", write(MEMBERS | {"design": design}), "--out", "out")
    page = Path("out/report.html").read_text()
    assert "13 of <b>[red]$x$" in done.stdout and "13 of &lt;b&gt;[red]$x$" in page and "not be drawn" not in page
    assert "13 of <b>" in repr(rbdo_sim.load_result("out"))


@pytest.mark.parametrize("keys", [{}, {"vectorized": True}])
def test_a_function_gets_an_object_and_only_whole_rows(keys):
    seen = set()

    def model(m, t, M):
        seen.update(zip(*(np.ravel(column).tolist() for column in (m.name, m.A, m["W"], m.grade))))
        assert np.array_equal(m[1].W, m.W[..., 1]) and np.array_equal(np.transpose([one.A for one in m]), m.A)
        return {"s": (M / t / m.W.T).T}

    given = study(MEMBERS, model={"python": model} | keys)
    assert rbdo_sim.verify(given, {"m": ["H120", "S160"]}, precision=0.5).status == "verified"
    assert seen == {("H120", 25, 106, "hard"), ("S160", 20, 109, "hard")}
    result = rbdo_sim.check(given)
    assert [*result.details["effects"]] == ["t", "M", "m[0]", "m[1]"] and len(seen) == 4 and not result.warnings


def test_a_column_that_a_function_misspells_is_reported_at_its_line():
    files({"model.py": FUNCTION.replace("beam.grade", "beam.grad")})
    reason = at_means(study(model={"python": "model.py:f", "cost": "cheap"})).reason
    assert "no column 'grad'. Did you mean 'grade'?" in reason and "model.py, line 2" in reason


def test_columns_have_no_slope_and_no_mixture_of_rows_is_run():
    files({"model.py": FUNCTION})
    with opened(FRAME | {"model": {"python": "model.py:f", "cost": "cheap"}}) as context:
        source = context.problem.source
        slopes = source.gradients(np.array([[13, 53, 1000.0]]), [np.arange(3)], np.ones(3), [0])
        assert slopes[0, 0] == pytest.approx([0, 0, 1 / 53])
        with pytest.raises(rbdo_sim.StudyError, match=r"has beam.A = 13, beam.W = 34"):
            source.values(np.array([[13, 34, 1000.0]]), [0])


def test_an_edit_keeps_the_runs_of_the_other_rows():
    files({"model.py": FUNCTION})
    given = study(model={"python": "model.py:f", "cost": "cheap"})
    first = [at_means(given, {"beam": name}) for name in ("S100", "S160")]
    Path("sections.csv").write_text("Section;W;A;grade\nS160;109;20;mild\nS90;20;8;mild\nS100;34;10;mild\n")
    kept, edited = (at_means(given, {"beam": name}) for name in ("S100", "S160"))
    assert (kept.calls.new, edited.calls.new, edited.responses["s"]) == (0, 1, 2 * first[1].responses["s"])
    assert kept.provenance["study_fingerprint"] != first[0].provenance["study_fingerprint"]
    with opened(FRAME | {"model": {"python": "model.py:f", "cost": "cheap"}}) as context:
        (port,) = context.network.ports.values()
        assert [run.responses["s"] for run in port.evaluator.starting_set("a", "b")] == [1000 / 34, 1000 / 109]


def deck(text, tables=FRAME):
    files({"deck.tmpl": text + " {{ M }}"})
    model = {"command": "cat deck", "templates": {"deck": "deck.tmpl"}}
    return study(tables, model=model)._define().models[0].adapter


@pytest.mark.parametrize(
    ("text", "inputs", "written"),
    [
        ("{{ -beam.W^2 }}", ("beam.W",), "-2809.0"),
        ('{{ "%.1f" % beam.A }}', ("beam.A",), "13.0"),
        ("{{ beam }} {{ beam.Section }} {{ beam.grade }} {{ beam['W'] }}", ("beam.A", "beam.W"), "S120 S120 mild 53.0"),
        ("{% if beam == 'S120' %}yes{% endif %}", ("beam.A", "beam.W"), "yes"),
    ],
)
def test_a_template_reads_only_what_it_names(text, inputs, written):
    model = deck(text)
    assert model.inputs == (*inputs, "M")
    assert model.prepare({"beam.A": 13, "beam.W": 53, "M": 1}).payload[0]["deck"].decode() == f"{written} 1.0"


def test_a_template_goes_through_an_array_of_rows():
    text = "{% for one in m %}{{ loop.first }} {{ one.name }} {{ one.A * 2 }},{% endfor %} {{ sum(m.W) }} {{ m[1].A }}"
    job = deck(text, MEMBERS).prepare({"m.A": [10, 20], "m.W": [34, 109], "M": 1})
    assert job.payload[0]["deck"] == b"True S100 20.0,False S160 40.0, 143.0 20.0 1.0"
    assert Template(b"{{ m[0].A }}{{ m[i].W }}", "t").attributes("m") == {"A", "W"}


def test_a_text_cannot_become_a_shells_code():
    edit("sections.csv", "S160", "$(touch x)")
    with pytest.raises(rbdo_sim.StudyError, match="would be taken for code"):
        study(model={"command": ["sh", "-c", "echo {{ beam.name }} {{ M }}"]})
    model = {
        "command": ["sh", "-c", 'printf %s "$0" > "$1"; echo s = {{ M }}', "{{ beam }}", str(Path("got").resolve())]
    }
    at_means(study(model=model), {"beam": "$(touch x)"})
    assert Path("got").read_text() == "$(touch x)"


def test_a_driver_gets_the_numbers_and_its_runs_can_be_exported_and_imported():
    files({"driver.sh": '#!/bin/sh\nawk \'$2 == "beam_W" {w = $1} $2 == "M" {print $1 / w}\' $1 > $2\n'})
    path = write(FRAME | {"model": {"dakota_driver": "driver.sh", "inputs": ["beam", "M"], "responses": ["s"]}})
    assert at_means(path, {"beam": "S100"}).responses["s"] == pytest.approx(1000 / 34, rel=1e-5)
    cli("cache", "export", path, "--to", "runs.csv")
    assert "Imported 1 runs" in cli("cache", "import", path, "runs.csv", "--cache", "other.db").stdout


def test_rows_that_nothing_can_tell_apart_are_one():
    Path("sections.csv").write_text(TABLE + "T100;10;34;hard\n")
    result = at_means(study(), {"beam": "T100"})
    assert result.design == {"beam": "S100"} and "S100 stands for T100" in " ".join(result.warnings)
    with pytest.raises(rbdo_sim.StudyError, match="'S100' and 'T100' have the same numbers"):
        study(model=lambda beam, M: M)


def test_a_bad_column_matters_only_if_it_can_be_read():
    edit("sections.csv", "S120;13", "S120;")
    unread = {"objective": {"minimize": "beam.W"}}
    assert study(**unread)._define().space.names == ("beam.W", "M")
    with pytest.raises(rbdo_sim.StudyError, match=r"line 3: A of 'S120' is empty. If the column is not needed"):
        study(model=lambda beam, M: M, **unread)
    narrowed = {"beam": {"catalogue": "sections.csv", "columns": ["W"]}}
    assert at_means(study(model=lambda beam, M: len(dir(beam)), design=narrowed, **unread)).responses == {"s": 3}


def test_a_catalogue_that_nothing_reads_is_named_in_a_warning():
    result = rbdo_sim.check(study(design=FRAME["design"] | {"post": {"catalogue": "sections.csv"}}))
    assert result.design["post"] == "S100" and any("post changes nothing" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"objective": {"minimize": "beam.a"}}, "objective.minimize: beam has no column 'a'.*Did you mean 'A'"),
        ({"objective": {"minimize": "beam"}}, "as in beam.A"),
        ({"objective": {"minimize": "beam.grade"}}, "is a text"),
        ({"model": {"formulas": {"s": "M / bean.W"}}}, "bean has no catalogue. Did you mean 'beam'"),
        ({"model": {"command": "echo {{ beam.Wy }}"}}, "no column 'Wy'"),
        ({"design": {"beam": {"catalogue": "section.csv"}}}, "Did you mean 'sections.csv'"),
        ({"design": {"beam": {"catalog": "sections.csv"}}}, "Did you mean 'catalogue'"),
        ({"design": {"beam": {"catalogue": "sections.csv", "bounds": [1, 2]}}}, "no key 'bounds'"),
        ({"design": {"beam": {"catalogue": "sections.csv", "columns": ["X"]}}}, "columns: beam has no column 'X'"),
        ({"design": {"beam": {"catalogue": "sections.csv", "start": "S16"}}}, "start: .* no row 'S16'. Did you mean"),
        ({"options": {"start": {"beam": ["S100", "S120"]}}}, "it is one row, and 2 names"),
        ({"options": {"start": {"beam.A": 10}}}, "no such design variable"),
        (MEMBERS | {"options": {"start": {"t": "S100"}}}, "options.start.t: must be a valid number"),
    ],
)
def test_mistakes_are_named(more, words):
    with pytest.raises(rbdo_sim.StudyError, match=words):
        study(**more)

"""The problem as it was posed: the page's tables of a result's `problem`."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from ..probability.normal import beta_of
from ..result import SHORT_ARRAY, Result
from . import labels
from .blocks import Block, elements, prose
from .grids import Grid, annotated, number, pruned

Problem = Mapping[str, Any]

EXACT = 12  # digits, which give back any number that a person has typed
MOST_FILES = 10  # that are shown unasked
ABSENT = "This result does not hold the problem: earlier releases did not store it. Read it beside its study file."
_KINDS = {
    "formulas": "formulas",
    "python": "a Python function",
    "command": "a command",
    "steps": "commands in turn",
    "dakota_driver": "a Dakota driver",
}


def _within(value: Any) -> str:
    """Among other values, a text needs its quotes."""
    return f'"{value}"' if isinstance(value, str) else as_typed(value)


def as_typed(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_within(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return number(value, EXACT)
    if not isinstance(value, list):
        return str(value)
    if len(value) > SHORT_ARRAY and all(isinstance(item, int | float) for item in value):
        return number(value, 6)
    return f"[{', '.join(map(_within, value))}]"


def _once(value: Any) -> str:
    """One number for an array whose elements are all alike."""
    is_uniform = isinstance(value, list) and len(set(value)) == 1
    return number(value[0] if is_uniform else value, 6)


def _sized(name: str, variable: Mapping[str, Any]) -> str:
    return name + (f" ({variable['size']} elements)" if variable.get("size") else "")


def _choices(problem: Problem) -> list[Grid]:
    rows = [
        [name, as_typed(keys) or "-", *labels.cells(problem["variables"].get(name, {}))]
        for name, keys in problem["design"].items()
    ]
    return annotated(
        pruned("Design variables", ["Variable", "Given as", "Unit", "Description"], rows), code=["Given as"]
    )


def _moment(value: Any) -> str:
    return "does not exist" if None in (value if isinstance(value, list) else [value]) else _once(value)


def _is_as_given(variable: Mapping[str, Any], moment: str) -> bool:
    """Not after a truncation, nor if it was given as an expression."""
    return _once(variable["given"][moment]) == _moment(variable[moment])


def _distributions(problem: Problem) -> list[Grid]:
    rows = []
    for name, one in problem["variables"].items():
        if "distribution" not in one:
            continue
        given = {key: value for key, value in one["given"].items() if key not in ("dist", "data", "column")}
        given = {key: value for key, value in given.items() if key not in ("mean", "std") or not _is_as_given(one, key)}
        fractile = one.get("characteristic")
        unit, description = labels.cells(one)
        words = one["distribution"] + (", about the design's value" if one["kind"] == "design" else "")
        if given:
            words += f"\n{as_typed(given)}"
        rows.append(
            [
                _sized(name, one),
                words,
                _moment(one["mean"]),
                _moment(one["std"]),
                f"{_once(fractile['value'])} at {100 * fractile['p']:.4g}%" if fractile else "-",
                unit,
                description,
            ]
        )
    header = ["Variable", "Distribution", "Mean", "Std. dev.", "Characteristic", "Unit", "Description"]
    note = "They are independent" + (", but for the correlations below." if problem["correlations"] else ".")
    if sum(one["size"] or 1 for one in problem["variables"].values() if "fit" in one) > 1:
        note += " Any that are fitted to the same tests share the uncertainty of that fit."
    return annotated(pruned("Random variables", header, rows), note=note)


def _pairs(entry: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Names and coefficients. A matrix over a few variables is written out, but for its zeros."""
    names, rho = entry["between"], entry["rho"]
    if not isinstance(rho, list):
        return [(", ".join(names), as_typed(rho))]
    if len(rho) != len(names) or len(rho) > SHORT_ARRAY:
        return [(", ".join(names), "a matrix, which the study at the end gives")]
    return [(f"{names[i]}, {names[j]}", as_typed(rho[i][j])) for i, j in combinations(range(len(rho)), 2) if rho[i][j]]


def _correlations(problem: Problem) -> list[Grid]:
    rows = [
        [*pair, "rank (Spearman)" if entry.get("rank") else "linear (Pearson)"]
        for entry in problem["correlations"]
        for pair in _pairs(entry)
    ]
    grids = pruned("Correlations", ["Between", "Coefficient", "Kind"], rows)
    return annotated(grids, note="Each holds for every pair that it names. The joint distribution is Nataf's.")


def _intervals(problem: Problem) -> list[Grid]:
    rows = []
    for name, one in problem["intervals"].items():
        for interval, mass in zip(one["intervals"], one.get("masses") or [1]):
            rows.append([name, *map(as_typed, [*interval, mass]), *labels.cells(problem["variables"].get(name, {}))])
    grids = pruned("Interval variables", ["Variable", "From", "To", "Mass", "Unit", "Description"], rows)
    return annotated(grids, note="The mass is the probability that the variable lies somewhere in that interval.")


def _constant(given: Any) -> Any:
    """Without the table that marks a text or a whole number."""
    return next(iter(given.values())) if isinstance(given, Mapping) else given


def _constants(problem: Problem) -> list[Block]:
    values = {name: _constant(given) for name, given in problem["constants"].items()}
    rows = [[name, as_typed(value)] for name, value in values.items()]
    arrays = [
        elements(name, None, value, EXACT)
        for name, value in values.items()
        if isinstance(value, list) and len(value) > SHORT_ARRAY
    ]
    cases = [
        [case, as_typed({name: _constant(given) for name, given in own.items()}) or "nothing"]
        for case, own in problem["cases"].items()
    ]
    return [
        *annotated(pruned("Constants", ["Constant", "Value"], rows), code=["Value"]),
        *arrays,
        *annotated(pruned("Load cases", ["Case", "Sets"], cases), code=["Sets"]),
    ]


def _catalogues(problem: Problem) -> list[Grid]:
    grids = []
    for name, one in problem["catalogues"].items():
        columns = list(next(iter(one["chosen"].values())))
        rows = [[label, *map(as_typed, row.values())] for label, row in one["chosen"].items()]
        note = (
            f"Chosen from the {one['rows']:,} rows of {one['file']}, with the columns that the study reads. "
            f"The table's fingerprint is {one['fingerprint']}."
        )
        grids.append(Grid(f"The catalogue of {name}", ["Row", *columns], rows, note=note))
    return grids


def _model(key: str, model: Mapping[str, Any], problem: Problem) -> list[Grid]:
    """How it is run, what it gives, and its files."""
    given = dict(model["given"])
    title = "The model" if key == "model" else f"The model {key.partition('.')[2]}"
    kind = next(words for name, words in _KINDS.items() if name in given)
    made = given.pop("formulas", None) or (given.pop("responses") if isinstance(given.get("responses"), dict) else {})
    rows = [[name, as_typed(value)] for name, value in given.items()]
    grids = annotated(pruned("How it is run", ["Key", "Value"], rows), code=["Value"])

    how = "Formula" if "formulas" in model["given"] else "Read by"
    rows = [[name, as_typed(one), *labels.cells(problem["responses"].get(name, {}))] for name, one in made.items()]
    grids += annotated(pruned("Its responses", ["Response", how, "Unit", "Description"], rows), code=[how])
    note = f"It depends on {', '.join(model['inputs']) or 'no variable'}."
    grids[0] = replace(grids[0], title=f"{title}: {kind}", note=note)

    files = pruned("Its files", ["File", "SHA-256, first half"], [list(item) for item in model["checksums"].items()])
    return grids + [
        replace(grid, rows=grid.rows[:MOST_FILES], more=grid.rows[MOST_FILES:], counted="files", code=grid.header)
        for grid in files
    ]


def _objective(problem: Problem) -> list[Grid]:
    if not (objective := problem["objective"]):
        return []
    sense = "minimize" if "minimize" in objective else "maximize"
    row = [sense, objective[sense], number(objective.get("pf")), *labels.cells(objective)]
    header = ["Aim", "Expression", "Chance of worse", "Unit", "Description"]
    return annotated(pruned("Objective", header, [row]), code=["Expression"])


def _target(target: float | None) -> list[str]:
    return [number(target, 4), f"{beta_of(target):.3f}"] if target else ["none", "-"]


def _requirements(problem: Problem) -> list[Grid]:
    rows = [list(item) for item in problem["constraints"].items()]
    grids = annotated(
        pruned("Constraints", ["Constraint", "Holds at the means if"], rows), code=["Holds at the means if"]
    )
    rows = []
    for name, one in problem["limit_states"].items():
        scope = ["each element apart"] if one["each"] else []
        scope += [", ".join(one["cases"] or ["all cases"])] if problem["cases"] else []
        rows.append([name, one["safe"], *_target(one["target"]), "; ".join(scope) or "-", *labels.cells(one)])
    header = ["Limit state", "Safe if", "Target pf", "Index", "Applies to", "Unit", "Description"]
    note = ""
    if problem["cases"] or any(variable.get("size") for variable in problem["variables"].values()):
        note = "A limit state over several elements or load cases fails if any of them does."
    grids += annotated(pruned("Limit states", header, rows), code=["Safe if"], note=note)
    rows = [
        [name, one["fails"], *_target(one["target"]), labels.cells(one)[1]] for name, one in problem["systems"].items()
    ]
    systems = pruned("Systems", ["System", "Fails if", "Target pf", "Index", "Description"], rows)
    return grids + annotated(systems, code=["Fails if"], note="A limit state's name stands for its failure.")


def requirements(result: Result) -> list[Block]:
    """What is asked of the design."""
    if not (problem := result.problem):
        return prose(ABSENT)
    return [*_objective(problem), *_requirements(problem)]


def inputs(result: Result) -> list[Block]:
    if not (problem := result.problem):
        return []
    variables = [*_choices(problem), *_catalogues(problem), *_distributions(problem), *_correlations(problem)]
    return [*variables, *_intervals(problem), *_constants(problem)]


def models(result: Result) -> list[Block]:
    problem = result.problem
    return [grid for key, model in problem.get("models", {}).items() for grid in _model(key, model, problem)]

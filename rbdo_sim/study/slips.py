"""What is valid in a study, and yet most likely not what its author meant."""

import ast
from collections.abc import Iterator

from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression, comma_slip

from .definition import Definition
from .models import key_of, model_tables
from .schema import ResponseSpec, Target
from .variable_schema import DesignArraySpec

EVEN_CHANCE = 0.45  # nobody designs for this; it takes in a probability given as an index, which comes to nearly 0.5


def _unread(definition: Definition) -> Iterator[str]:
    spec, adapters, used = definition.spec, [model.adapter for model in definition.models], set(definition.used_names)
    read = reaching = {name for adapter in adapters for name in adapter.inputs}
    if spec.model:  # of several, only runs may tell which are needed
        reaching = {name for response in definition.responses for name in adapters[0].depends_on(response)}
    used, read, reaching = ({name.partition(".")[0] for name in names} for names in (used, read, reaching))
    used |= definition.inputs.read
    for name in [*spec.design, *spec.random, *spec.epistemic]:
        if name not in used and name not in read:
            yield f"{name} changes nothing: neither the model nor any expression uses it."
        elif name not in used | reaching and definition.targets:
            yield f"{name} changes nothing: the study uses no response that depends on it."


def _unused_model(definition: Definition) -> Iterator[str]:
    """A constant hides a response of its name. If it hides the only one, no run is made that would show it."""
    constants = sorted(set(definition.used_names) & definition.spec.constants.keys())
    is_open = any(model.adapter.responses is None for model in definition.models)
    if constants and definition.targets and not definition.responses and is_open:
        yield (
            "The model is never run, because no expression uses a response. "
            f"If it returns {' or '.join(constants)}, rename the constant of that name."
        )


def _idle_cases(definition: Definition) -> Iterator[str]:
    """A misspelt constant of a case leaves the default in force, and so the case untested."""
    spec = definition.spec
    read = {*definition.used_names, *(name for model in definition.models for name in model.adapter.constants)}
    read |= definition.inputs.read
    for entry in (entry for table in (spec.constants, *spec.cases.values()) for entry in table.values()):
        read.update(Expression(entry).names if isinstance(entry, str) else ())
    for name in dict.fromkeys(name for own in spec.cases.values() for name in own if name not in read):
        hint = suggest(name, [other for other in spec.constants if other in read])
        yield f"The cases set {name}, which changes nothing: no model or expression reads it.{hint}"
    tested = {case for state in definition.limit_states for case in state.cases}
    for case in (case for case in spec.cases if definition.limit_states and case not in tested):
        yield f"cases.{case}: no limit state is judged in this case."


def _bounds_in_pairs(definition: Definition) -> Iterator[str]:
    for name, variable in definition.spec.design.items():
        if isinstance(variable, DesignArraySpec) and variable.size == 2 and variable.bounds:
            low, high = variable.bounds
            if isinstance(low, list) and isinstance(high, list) and low[0] < low[1] and high[0] < high[1]:
                yield (
                    f"design.{name}: bounds are read as [lows, highs], so {name}[0] lies between {low[0]:g} and "
                    f"{high[0]:g}, and {name}[1] between {low[1]:g} and {high[1]:g}."
                )


def _targets(definition: Definition) -> Iterator[str]:
    spec = definition.spec
    targets: dict[str, Target] = {f"limit_states.{name}": state for name, state in spec.limit_states.items()}
    targets |= {f"systems.{name}": system for name, system in spec.systems.items()}
    for place, target in targets.items():
        if target.probability is not None and target.probability > EVEN_CHANCE:
            key = next(key for key in Target.model_fields if getattr(target, key) is not None)
            value = getattr(target, key)
            meant = f" Did you mean {'reliability' if key == 'pf' else 'pf'} = {value:g}?" if 0 < value < 1 else ""
            yield f"{place}: {key} = {value:g} allows a failure probability of {target.probability:.3g}.{meant}"


def _scatter(definition: Definition) -> Iterator[str]:
    for table, variables in (("design", definition.spec.numeric_design), ("random", definition.spec.random)):
        for name, variable in variables.items():
            covs = variable.cov if isinstance(variable.cov, list) else [variable.cov]
            is_normal = str(variable.dist).lower() == "normal"
            cov = max((one for one in covs if isinstance(one, float)), default=0.0)
            if cov > 1 or (cov == 1 and is_normal):
                yield (
                    f"{table}.{name}: cov = {cov:g} is a scatter of {cov:.0%} of the mean. "
                    f"For {cov:g} %, write cov = {cov / 100:g}."
                )


def _readers(definition: Definition) -> Iterator[tuple[str, ResponseSpec]]:
    for model, table in model_tables(definition.spec).items():
        for name, reader in table.responses.items() if isinstance(table.responses, dict) else ():
            yield f"{key_of(model)}.responses.{name}", reader


def _commas(definition: Definition) -> Iterator[str]:
    spec = definition.spec
    texts = {statement.key: statement.margin.text for statement in reversed(definition.statements)}
    for model, table in model_tables(spec).items():
        texts |= {f"{key_of(model)}.formulas.{name}": text for name, text in (table.formulas or {}).items()}
    for key, reader in _readers(definition):
        texts |= {f"{key}.value": reader.value or "", f"{key}.rows": reader.rows or ""}
    for key, constants in {"constants": spec.constants, **{f"cases.{k}": own for k, own in spec.cases.items()}}.items():
        texts |= {f"{key}.{name}": entry for name, entry in constants.items() if isinstance(entry, str)}
    for key, text in texts.items():
        if slip := comma_slip(text):
            yield f"{key}: {slip}."


def _ignored_occurrences(definition: Definition) -> Iterator[str]:
    for key, reader in _readers(definition):
        takes_all = reader.reduce and (reader.regex is not None or reader.column is not None)
        if takes_all and reader.occurrence not in ("all", reader.reduce) and "occurrence" in reader.model_fields_set:
            yield f"{key}: occurrence is ignored, because reduce takes in every match or row."


def _comparisons_at_the_means(definition: Definition) -> Iterator[str]:
    """Of something that may scatter: a response, or a variable other than an exact design variable."""
    space, objective, statistics = definition.space, definition.objective, definition.statistics
    scattering = {*definition.responses, *(space.names[column].partition("[")[0] for column in space.uncertain)}
    advice = "To price failure, name the inequality in [limit_states], and write pf(NAME)."

    def compared(expression: Expression) -> str | None:
        comparisons = (node for _, node in expression.nodes if isinstance(node, ast.Compare))
        return next((ast.unparse(one) for one in comparisons if scattering & {*Expression("", one).names}), None)

    at_means = statistics.formula if statistics else objective.margin
    if space.dimension and not objective.target and (text := compared(at_means)):
        yield f"{objective.key}: {text} is taken at the means, which says nothing of how likely it is. {advice}"
    for term in statistics.terms if statistics else ():
        if term.argument and (text := compared(term.argument)):
            yield f"{objective.key}: the samples of {term.kind}() measure {text} poorly if it is rare. {advice}"


def _stray_labels(definition: Definition) -> Iterator[str]:
    listed = [model.adapter.responses for model in definition.models]
    known = [name for names in listed for name in names or ()]
    for name in definition.spec.responses if None not in listed else ():
        if name not in known:
            yield f"responses.{name}: no model gives it, so its labels are not used.{suggest(name, known)}"


def slips(definition: Definition) -> list[str]:
    """The warnings that need no run."""
    kinds = (
        _unread,
        _unused_model,
        _idle_cases,
        _bounds_in_pairs,
        _targets,
        _scatter,
        _commas,
        _comparisons_at_the_means,
        _ignored_occurrences,
    )
    found = [warning for kind in kinds for warning in kind(definition)]
    found += [*definition.inputs.warnings, *_stray_labels(definition)]
    found += [warning for stock in definition.stocks.values() for warning in stock.warnings()]
    return list(
        dict.fromkeys([*found, *(caution for model in definition.models for caution in model.adapter.cautions)])
    )

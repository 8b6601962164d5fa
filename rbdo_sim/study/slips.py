"""What is valid in a study, and yet most likely not what its author meant."""

from collections.abc import Iterator

from rbdo_adapters.expressions import comma_slip

from .definition import Definition
from .schema import Target

EVEN_CHANCE = 0.45  # nobody designs for this; it takes in a probability given as an index, which comes to nearly 0.5


def _unread(definition: Definition) -> Iterator[str]:
    spec, model = definition.spec, definition.model
    used = {name for quantity in definition.quantities for name in quantity.margin.names}
    reaching = used | {name for response in definition.responses for name in model.reads(response)}
    for name in [*spec.design, *spec.random, *spec.epistemic]:
        if name not in used and name not in model.inputs:
            yield f"{name} changes nothing: neither the model nor any expression uses it."
        elif name not in reaching and definition.targets:
            yield f"{name} changes nothing: the study uses no response that depends on it."


def _unused_model(definition: Definition) -> Iterator[str]:
    """A constant hides a response of its name. If it hides the only one, no run is made that would show it."""
    used = {name for quantity in definition.quantities for name in quantity.margin.names}
    constants = sorted(used & definition.spec.constants.keys())
    if constants and definition.targets and not definition.responses and definition.model.responses is None:
        yield (
            "The model is never run, because no expression uses a response. "
            f"If it returns {' or '.join(constants)}, rename the constant of that name."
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
    for table, variables in (("design", definition.spec.design), ("random", definition.spec.random)):
        for name, variable in variables.items():
            is_normal = (variable.dist or "").lower() == "normal"
            if variable.cov and (variable.cov > 1 or (variable.cov == 1 and is_normal)):
                yield (
                    f"{table}.{name}: cov = {variable.cov:g} is a scatter of {variable.cov:.0%} of the mean. "
                    f"For {variable.cov:g} %, write cov = {variable.cov / 100:g}."
                )


def _commas(definition: Definition) -> Iterator[str]:
    model = definition.spec.model
    texts = {quantity.key: quantity.margin.text for quantity in definition.quantities}
    texts |= {f"model.formulas.{name}": text for name, text in (model.formulas or {}).items()}
    for name, reader in model.responses.items() if isinstance(model.responses, dict) else ():
        texts |= {
            f"model.responses.{name}.value": reader.value or "",
            f"model.responses.{name}.rows": reader.rows or "",
        }
    for key, text in texts.items():
        if slip := comma_slip(text):
            yield f"{key}: {slip}."


def _ignored_occurrences(definition: Definition) -> Iterator[str]:
    responses = definition.spec.model.responses
    for name, reader in responses.items() if isinstance(responses, dict) else ():
        takes_all = reader.reduce and (reader.regex is not None or reader.column is not None)
        if takes_all and reader.occurrence not in ("all", reader.reduce) and "occurrence" in reader.model_fields_set:
            yield f"model.responses.{name}: occurrence is ignored, because reduce takes in every match or row."


def slips(definition: Definition) -> list[str]:
    """The warnings that need no run."""
    kinds = (_unread, _unused_model, _targets, _scatter, _commas, _ignored_occurrences)
    return [*(warning for kind in kinds for warning in kind(definition)), *definition.model.cautions]

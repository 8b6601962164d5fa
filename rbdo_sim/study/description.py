"""A study's variables and labels as plain data, for a result to hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel
from rbdo_adapters.values import element_names
from scipy.special import ndtri

from ..arrays import Array
from ..probability.laws import Given
from ..probability.marginal import UNCUT, Marginal
from .base import Labelled
from .definition import Definition
from .fits import Fitted, left_out_by
from .models import model_tables
from .schema import StudySpec

CURVE = np.linspace(-4, 4, 33)  # the standard normal scores at which a fit is drawn
_NOT_OF_A_DISTRIBUTION = {"unit", "description", "size", "bounds", "start", "integer", "values", "characteristic"}


def _plainly(value: Any) -> Any:
    if isinstance(value, BaseModel):
        fields = ((name, field) for name, field in type(value).model_fields.items() if name in value.model_fields_set)
        found = {field.alias or name: _plainly(getattr(value, name)) for name, field in fields}
        return {key: one for key, one in found.items() if one is not None and (key, one) != ("parameters", {})}
    if isinstance(value, Mapping):
        return {key: _plainly(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plainly(one) for one in value]
    return repr(value) if isinstance(value, Given) else value


def as_given(spec: StudySpec) -> dict[str, Any]:
    """The keys that the study gives, labels included. A callable or a path stays what it is."""
    return dict(_plainly(spec))


def _labels(table: Labelled) -> dict[str, str | None]:
    return {"unit": table.unit, "description": table.description}


def _labelled(tables: Mapping[str, Labelled]) -> dict[str, dict[str, str | None]]:
    return {name: _labels(table) for name, table in tables.items() if table.unit or table.description}


def labels_of(spec: StudySpec) -> dict[str, Any]:
    """Of those that have any."""
    responses: dict[str, dict[str, str | None]] = {}
    for model in model_tables(spec).values():
        responses |= _labelled(model.responses) if isinstance(model.responses, dict) else {}
    return {
        "responses": responses | _labelled(spec.responses),
        "limit_states": _labelled(spec.limit_states),
        "systems": _labelled(spec.systems),
        "objective": _labels(spec.objective or Labelled()),
    }


def _in_words(marginal: Marginal) -> str:
    text = "as given in Python" if isinstance(marginal.family, Given) else marginal.family.removeprefix("scipy.")
    if marginal.parameters:
        text += f" ({', '.join(f'{key} = {value:g}' for key, value in marginal.parameters)})"
    if marginal.family == "triangular" and marginal.low is not None and marginal.high is not None:
        text += f" with its mode at {3 * marginal.mean - marginal.low - marginal.high:.6g},"
    text += "".join(
        f" {word} {end:g}" for word, end in (("from", marginal.low), ("to", marginal.high)) if end is not None
    )
    if marginal.tests:
        text += f", Student-t predictive of {marginal.tests:,} tests"
    if marginal.cut != UNCUT:
        ends = (f"{word} {end:g}" for word, end in zip(("below", "above"), marginal.cut) if np.isfinite(end))
        text += f", truncated {' and '.join(ends)}"
    return text


def _fit(one: Fitted) -> dict[str, Any]:
    fit = one.fit
    return {
        "source": one.source,
        "count": len(fit.values),
        "values": list(fit.values),
        "family": fit.marginal.family,
        "is_predictive": bool(fit.marginal.tests),
        "anderson_darling": fit.anderson_darling,
        "candidates": {rival.family: likelihood for rival, likelihood in fit.rivals.items()},
        "curve": {
            "u": CURVE.tolist(),
            "fitted": fit.marginal.plain(CURVE).tolist(),
            "used": one.marginal(CURVE).tolist(),
        },
    }


def _marginals(definition: Definition, design: Array) -> dict[str, Marginal]:
    space = definition.space
    at_design = {space.names[column]: space.marginal(i, design) for i, column in enumerate(space.uncertain)}
    return {**definition.inputs.marginals, **at_design}


def variables_of(definition: Definition, design: Array) -> dict[str, dict[str, Any]]:
    """By name. The figures are those at the design, and of an array they are lists."""
    spec, marginals, found = definition.spec, _marginals(definition, design), {}
    tables: dict[str, Mapping[str, Any]] = {"design": spec.design, "random": spec.random, "epistemic": spec.epistemic}
    for kind, name, entry in ((kind, *item) for kind, table in tables.items() for item in table.items()):
        size = getattr(entry, "size", None)
        given = {key: value for key, value in _plainly(entry).items() if key not in _NOT_OF_A_DISTRIBUTION}
        own = found[name] = {"kind": kind, **_labels(entry), "size": size, "given": given.pop("parameters", {}) | given}
        elements = element_names(name, size)
        if not all(element in marginals for element in elements):
            continue
        some = [marginals[element] for element in elements]
        figures = {"mean": [one.stated_moments[0] for one in some], "std": [one.stated_moments[1] for one in some]}
        words = list(dict.fromkeys(map(_in_words, some)))
        own["distribution"] = words[0] + (", for the first element" if len(words) > 1 else "")
        own |= {key: values if size else values[0] for key, values in figures.items()}
        if p := entry.characteristic:
            values = [one.fractile(float(ndtri(p))) for one in some]
            own["characteristic"] = {"p": p, "value": values if size else values[0]}
        if elements[0] in definition.inputs.fits:
            own["fit"] = _fit(definition.inputs.fits[elements[0]])
    return found


def input_assumptions(definition: Definition) -> list[str]:
    """What the fits to tests take for granted, each as part of a sentence."""
    fits = {name: one for name, one in definition.inputs.fits.items() if name in definition.space.names}
    return list(dict.fromkeys(left_out_by(name.partition("[")[0], one) for name, one in fits.items()))

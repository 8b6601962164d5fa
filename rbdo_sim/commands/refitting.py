"""`surrogate`: kriging of one model, fitted to the runs in the cache. It runs nothing."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rbdo_adapters.errors import suggest
from rbdo_adapters.values import Size, size_of
from rbdo_cache import Run, Store

from ..arrays import Array
from ..errors import StudyError
from ..evaluation.archive import Archive
from ..evaluation.discovery import variable_values
from ..evaluation.layout import Layout
from ..evaluation.upgrade import Upgrade
from ..pipeline.conduct import quiet_numerics
from ..progress import silent
from ..study.definition import Definition
from ..study.models import BoundModel
from ..surrogates.kept import SAME, Fitted, Surrogate

SPARE_RUNS = 3  # beyond one for each input: one for the constant, and two so that a run can be left out
LEAST_NOISE = 1e-3  # of a response's spread, for a model with noise; the fit finds how much more there is


def _chosen(definition: Definition, name: str | None, case: str | None) -> BoundModel:
    """Of several models, the only expensive one needs no name."""
    spec = definition.spec
    for option, given, known in (("model", name, spec.models), ("case", case, spec.cases)):
        if given is not None and given not in known:
            raise StudyError(f"{option}: the study has no {option} {given!r}.{suggest(str(given), known)}")
    models = [m for m in definition.models if name in (None, m.name) and (case is None or case in m.cases)]
    models = [model for model in models if not model.cheap] or models
    if len(names := dict.fromkeys(str(model.name) for model in models)) > 1:
        raise StudyError(f"A surrogate is of one model. Say which, with model=: {', '.join(names)}.")
    if len(models) > 1:
        raise StudyError(f"The model differs by load case. Say which, with case=: {', '.join(spec.cases)}.")
    return models[0]


def _stored(definition: Definition, model: BoundModel, cache: Path) -> list[Run]:
    if model.fingerprint is None:
        raise StudyError(f"{model.key}: it cannot be fingerprinted, so none of its runs is stored. Give it a version.")
    if not cache.is_file():
        return []
    with contextlib.closing(Store(cache, create=False)) as store:
        Upgrade(store, model, definition.responses).take_over_model(None)
        if store.find_model(model.fingerprint) is None:
            return []
        return Archive(store, model, (), silent).good_runs()


def _commonest(values: Sequence[Size]) -> Size:
    return Counter(values).most_common(1)[0][0]


def _too_few(model: BoundModel, cache: Path, count: int, needed: int) -> StudyError:
    mend = "Run the study, or its sensitivity, first. A model that was edited since has new runs."
    if model.cheap:
        mend = 'The samples of a cheap model are not stored: call it directly, or give it cost = "expensive".'
    return StudyError(
        f"The cache {cache} holds {count:,} good runs of the {model.title}, and a surrogate needs {needed:,}. {mend}"
    )


def _response_sizes(definition: Definition, model: BoundModel, runs: Sequence[Run], fewest: int) -> dict[str, Size]:
    """Of those that enough runs give. One that only prints an input or a constant back is none."""
    sizes: dict[str, list[Size]] = {}
    for run in runs:
        for name, value in run.responses.items():
            sizes.setdefault(name, []).append(size_of(value))
    listed, echoes = model.adapter.responses, {*definition.sizes, *model.adapter.inputs}
    names = [name for name in sizes if name not in echoes and (listed is None or name in listed)]
    usual = {name: _commonest(sizes[name]) for name in names}
    return {name: size for name, size in usual.items() if sizes[name].count(size) >= fewest}


def _fitted(model: BoundModel, runs: Sequence[Run], x: Array, response: Layout) -> Fitted:
    own = [i for i, run in enumerate(runs) if response.fits(run.responses)]
    y = np.array([response.vector(runs[i].responses) for i in own], float)
    repeats_differ = len(np.unique(np.hstack([x[own], y]), axis=0)) > len(np.unique(x[own], axis=0))
    return Fitted.to(x[own], y, LEAST_NOISE * y.std(axis=0) if model.spec.seed or repeats_differ else None)


def surrogate(definition: Definition, cache: Path, design: Array, name: str | None, case: str | None) -> Surrogate:
    model = _chosen(definition, name, case)
    runs = _stored(definition, model, cache)
    fed = {key: _commonest([size_of(run.inputs[key]) for run in runs] or [None]) for key in definition.fed(model)}
    inputs = Layout({key: fed[key] if key in fed else definition.sizes[key] for key in model.inputs})
    runs = [run for run in runs if inputs.fits(run.inputs)]
    x = np.array([inputs.vector(run.inputs) for run in runs], float).reshape(len(runs), len(inputs.names))
    varying = ~np.isclose(x, x[:1], rtol=SAME, atol=0).all(axis=0)
    needed = SPARE_RUNS + (int(varying.sum()) or len(inputs.names))
    distinct = len(np.unique(x, axis=0)) if x.size else 0
    if distinct < needed:
        raise _too_few(model, cache, distinct, needed)
    sizes = _response_sizes(definition, model, runs, needed)
    if not sizes:
        raise _too_few(model, cache, 0, needed)
    with quiet_numerics():
        fits = [_fitted(model, runs, x[:, varying], Layout({key: size})) for key, size in sizes.items()]
    defaults = {key: value for key, value in variable_values(definition, design).items() if key in inputs.sizes}
    return Surrogate(inputs, defaults, x, Layout(sizes), fits, varying)

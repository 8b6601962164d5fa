"""What a result was made from."""

import functools
import platform
from datetime import datetime
from importlib import metadata
from typing import Any

from rbdo_adapters.digests import digest

from ..arrays import Array
from ..study import Options
from ..study.definition import Definition
from ..study.models import BoundModel

# Options that cannot change which points a study asks for.
_OFF_PATH = {"jobs", "scheduler", "max_calls", "pause", "out", "cache", "keep_runs", "retry_failed"}


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("rbdo-sim", "numpy", "scipy", "scikit-learn")} | {
        "python": platform.python_version()
    }


def study_fingerprints(definition: Definition, options: Options, command: str, design: Array) -> tuple[str, str]:
    """Of all that decides which points a command asks for: now, and in cache format 1."""
    apart = {"python", "timeout", "retries"}
    tables = definition.spec.model_dump(
        exclude={"title": True, "options": True, "model": apart, "models": {"__all__": apart}}
    )
    if definition.stocks:
        tables["catalogues"] = {name: stock.fingerprint for name, stock in definition.stocks.items()}
    if fits := definition.inputs.fits:
        tables["tests"] = {name: digest(one.fit.values) for name, one in fits.items()}
    study = command, design.tolist(), tables, definition.targets, options.model_dump(exclude=_OFF_PATH)
    models = definition.models
    return (
        digest(*study, *(part for model in models for part in (model.fingerprint, model.adapter.reading))),
        digest(
            *study, *(part for model in models for part in (model.former_fingerprint, model.adapter.former_reading))
        ),
    )


def starting_set_keys(
    definition: Definition, options: Options, command: str, design: Array, model: BoundModel
) -> list[str]:
    """Under which the cache records the runs that a model had when the study first ran: now, and in format 1."""
    fingerprints = study_fingerprints(definition, options, command, design)
    if options.batch > 1:  # before format 4 batches had other points, whose runs are to start the surrogate
        fingerprints = digest(fingerprints[0], "believer"), digest(fingerprints[1], "believer")
    return [digest(one, model.label) if len(definition.models) > 1 else one for one in fingerprints]


def record_key(definition: Definition, options: Options, command: str, design: Array) -> str | None:
    """None if there are no paid runs to find again; and for `check`, whose steps are too fine to be followed.

    None too if a model has no fingerprint, since a change to it would be put down to last digits.
    """
    if command == "check" or definition.cheap or any(model.fingerprint is None for model in definition.models):
        return None
    return study_fingerprints(definition, options, command, design)[0]


def provenance(definition: Definition, options: Options, command: str, design: Array) -> dict[str, Any]:
    models, only = definition.models, definition.models[0]
    facts: dict[str, Any] = {"model": only.label, "model_fingerprint": only.fingerprint}
    if len(models) > 1:
        facts = {"models": {model.label: model.fingerprint for model in models}}
    return {
        "command": command,
        "started": datetime.now().astimezone().isoformat(timespec="seconds"),
        "seed": options.seed,
        "options": options.model_dump(exclude=_OFF_PATH),
        "study_fingerprint": study_fingerprints(definition, options, command, design)[0],
        **facts,
        "versions": _versions(),
    }

"""What a result was made from."""

import functools
import platform
from importlib import metadata
from typing import Any

from rbdo_adapters.digests import digest

from ..arrays import Array
from ..study import Options
from ..study.definition import Definition

# Options that cannot change which points a study asks for.
_OFF_PATH = {"jobs", "scheduler", "max_calls", "pause", "out", "cache", "keep_runs", "retry_failed"}


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("rbdo-sim", "numpy", "scipy", "scikit-learn")} | {
        "python": platform.python_version()
    }


def study_fingerprints(definition: Definition, options: Options, command: str, design: Array) -> tuple[str, str]:
    """Of all that decides which points a command asks for: now, and in cache format 1."""
    tables = definition.spec.model_dump(
        exclude={"title": True, "options": True, "model": {"python", "timeout", "retries"}}
    )
    study = command, design.tolist(), tables, definition.targets, options.model_dump(exclude=_OFF_PATH)
    return (
        digest(*study, definition.model_fingerprint, definition.model.reading),
        digest(*study, definition.former_fingerprint, definition.model.former_reading),
    )


def provenance(definition: Definition, options: Options, command: str, design: Array) -> dict[str, Any]:
    return {
        "command": command,
        "seed": options.seed,
        "options": options.model_dump(exclude=_OFF_PATH),
        "study_fingerprint": study_fingerprints(definition, options, command, design)[0],
        "model": definition.model.label,
        "model_fingerprint": definition.model_fingerprint,
        "versions": _versions(),
    }

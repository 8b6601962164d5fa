"""A user's own files, and a model's one run."""

import contextlib
import importlib
import os
from pathlib import Path

from support import assessed

import rbdo_sim
from rbdo_sim.evaluation.simulators import Simulators
from rbdo_sim.pipeline.context import Context
from rbdo_sim.progress import silent


def files(texts):
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text.replace("@HERE@", os.getcwd()))
        Path(name).chmod(0o755)
    importlib.invalidate_caches()


@contextlib.contextmanager
def opened(tables, **options):
    """The context of a command, with its models ready to run."""
    study = rbdo_sim.Study(**tables)
    definition, options = study._define(), study._options(options)
    with contextlib.ExitStack() as stack:
        simulators = Simulators(definition, options, silent, stack)
        yield Context.of("verify", definition, options, silent, simulators, definition.design_from({}, "start"))


def at_means(model, folder=".", **options):
    """The response there, and whether it took a run."""
    result = rbdo_sim.verify(assessed("", model=model, folder=folder), max_calls=1, **options)
    return result.responses.get("g", result.reason), result.calls.new

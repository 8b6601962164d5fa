"""A user's own files, and a model's one run."""

import importlib
import os
from pathlib import Path

from support import assessed

import rbdo_sim


def files(texts):
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text.replace("@HERE@", os.getcwd()))
        Path(name).chmod(0o755)
    importlib.invalidate_caches()


def at_means(model, folder=".", **options):
    """The response there, and whether it took a run."""
    result = rbdo_sim.verify(assessed("", model=model, folder=folder), max_calls=1, **options)
    return result.responses.get("g", result.reason), result.calls.new

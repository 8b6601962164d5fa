"""The example studies as formulas and as black boxes, with their reference answers. The tests use them too."""

import itertools
import json
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import rbdo_sim

FOLDER = Path(__file__).parents[1] / "examples" / "studies"
REFERENCE = json.loads((FOLDER / "reference.json").read_text())


def tables(name):
    return tomllib.loads((FOLDER / f"{name}.toml").read_text())


def study(name, **changes):
    return rbdo_sim.Study(**tables(name) | changes)


def grid_of_starts(name, side=20):
    """The centres of the cells that divide the bounds."""
    design, shares = tables(name)["design"], (np.arange(side) + 0.5) / side
    axes = [low + (high - low) * shares for low, high in (variable["bounds"] for variable in design.values())]
    return [dict(zip(design, start)) for start in itertools.product(*axes)]


class Opaque:
    """A callable that cannot be fingerprinted, so that its `version` alone names it."""

    def __init__(self, function):
        self.__wrapped__, self.handle = function, iter(())

    def __call__(self, **point):
        return self.__wrapped__(**point)


def hidden(given, digits=7, seen=None):
    """A study with its formulas inside a function of single points, with rounded output. Calls go into `seen`."""
    model = rbdo_sim.Study(**given)._define().models[0].adapter

    def simulate(**point):
        if seen is not None:
            seen.append(point)
        return {key: float(f"{value:.{digits}g}") for key, value in model.evaluate(point, model.responses).items()}

    box = eval(f"lambda {', '.join(model.inputs)}: simulate(**locals())", {"simulate": simulate})
    return rbdo_sim.Study(**given | {"model": {"python": Opaque(box), "version": f"{model.parts} {digits}"}})


def black_box(name, digits=7, seen=None, **changes):
    return hidden(tables(name) | changes, digits, seen)


def fresh(command, given, *arguments, **options):
    """A command with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        return command(given, *arguments, cache=Path(folder, "cache.db"), **options)


def off(name, result, key="form"):
    return result.objective / REFERENCE[name][key] - 1


def exact_pf(name, design, samples=4_000_000):
    """For studies of normal variables, by plain sampling that uses nothing of the product."""
    given, rng, failed, block = tables(name), np.random.default_rng(1), 0, 1_000_000
    values = {"sqrt": np.sqrt, **given.get("constants", {})}
    for _ in range(samples // block):
        for key, v in (given["design"] | given.get("random", {})).items():
            assert v.get("dist", "normal") == "normal"
            values[key] = design.get(key, v.get("mean")) + v.get("std", 0) * rng.standard_normal(block)
        for key, text in given["model"]["formulas"].items():
            values[key] = eval(text, values)
        failed += np.array([block - eval(state["safe"], values).sum() for state in given["limit_states"].values()])
    return dict(zip(given["limit_states"], (failed / samples).tolist()))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")

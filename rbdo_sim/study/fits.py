"""Random variables that are given by the results of tests, and what their fits leave in doubt."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rbdo_adapters.errors import SetupError
from rbdo_adapters.reading.specimens import Specimens, read_specimens
from scipy import special

from ..probability.distributions import family_named
from ..probability.fitting import CLEAR_LEAD, FITTED, POOR_FIT, Fit, fit
from ..probability.marginal import Marginal
from ..probability.normal import beta_of, pf_of
from .correlations import Pairs
from .marginals import Scatters, cut
from .spreadsheets import MAX_BYTES, csv_bytes
from .variable_schema import RandomSpec

TAIL = 1e-4  # the probability at which fits are compared in words
TAILS_APART = 0.1  # of a fractile's distance from the mean: less is no reason to name the family
FARTHEST_TEST = 1e-3  # the chance of a test so far from the others, below which it is pointed out
PAIRED = 0.01  # the chance of a correlation between two columns, below which it is pointed out
MOST_NOTES = 3


@dataclass(frozen=True)
class Fitted:
    """`marginal` is the fit as the study uses it. `is_named` is whether the study says its family."""

    file: str | None
    asked: tuple[str | None, str]  # the column, and the one to take without that
    specimens: Specimens
    fit: Fit
    marginal: Marginal
    is_named: bool

    @property
    def source(self) -> str:
        if self.file is None:
            return "values in the study"
        return self.file + (f", column {self.specimens.column}" if self.specimens.column else "")


def _specimens(spec: RandomSpec, asked: tuple[str | None, str], folder: Path, others: Iterable[Fitted]) -> Specimens:
    if not isinstance(spec.data, str):
        if spec.data is None or spec.column is not None:
            raise ValueError('column goes with a file of tests, such as data = "tests.csv"')
        return Specimens("", tuple(spec.data), (), ())
    for other in (other for other in others if (other.file, other.asked) == (spec.data, asked)):
        return other.specimens
    data = csv_bytes(spec.data, folder)
    try:
        if len(data) > MAX_BYTES:
            raise SetupError(f"a file of tests may have {MAX_BYTES >> 20} MB")
        return read_specimens(data, *asked)
    except SetupError as error:
        raise ValueError(f"{spec.data}: {error}") from None


def fitted(name: str, spec: RandomSpec, given: Scatters, folder: Path, others: Iterable[Fitted]) -> Fitted:
    """`others` are the fits so far, whose files need not be read again."""
    asked = spec.column, name.partition("[")[0]
    specimens = _specimens(spec, asked, folder, others)
    for key in sorted(given.keys() - {"low", "high", "p"}):
        raise ValueError(f"the tests give its mean and its scatter, so it takes no {key.replace('share', 'tolerance')}")
    family = family_named(spec.dist) if isinstance(spec.dist, str) else None
    if spec.dist is not None and family not in FITTED:
        raise ValueError(
            f"dist: tests can be fitted by {', '.join(FITTED)}. Fit another yourself, and give its parameters"
        )
    low, high = given.get("low"), given.get("high")
    for value in (
        value for value in specimens.values if not given.get("low", value) <= value <= given.get("high", value)
    ):
        raise ValueError(f"one test gave {value:g}, which lies outside low and high")
    found = fit(specimens.values, family, low)
    marginal = cut(found.marginal, low if found.marginal.low is None else None, high)
    return Fitted(spec.data if isinstance(spec.data, str) else None, asked, specimens, found, marginal, bool(family))


def left_out_by(name: str, one: Fitted) -> str:
    """What a fit takes for granted, as part of a sentence."""
    count, family = len(one.fit.values), one.marginal.family
    text = f"{name} stays {family} far beyond its {count:,} tests, and those are typical of what will be used"
    return text if one.marginal.tests else f"{text}, and have given its parameters exactly"


def _without_allowance(one: Fitted) -> Iterator[str]:
    count = len(one.fit.values)
    understated = special.stdtr(count - 1, -beta_of(TAIL) / math.sqrt(1 + 1 / count)) / TAIL
    if not one.marginal.tests:
        yield (
            f"the {one.marginal.family} fit takes its parameters as exact, and leaves out the uncertainty of having "
            f"only {count:,} tests. Left out of a normal fit, that would understate a probability of {TAIL:g} by a "
            f"factor of {understated:.3g}. A normal or lognormal fit allows for it."
        )


def _poor_fit(one: Fitted) -> Iterator[str]:
    fit = one.fit
    if not fit.anderson_darling <= POOR_FIT * (2 if fit.marginal.family == "exponential" else 1):
        yield (
            f"a {fit.marginal.family} distribution fits its tests poorly (Anderson-Darling {fit.anderson_darling:.3g}, "
            f"where {POOR_FIT:g} is rare). Look at the plot in the report, and for a slip or a mixture of batches."
        )


def _rivals(one: Fitted) -> Iterator[str]:
    """Of the families that the tests cannot tell from the chosen one, that with the farthest tail on each side."""
    fit, found = one.fit, []
    likely = [rival for rival, likelihood in fit.rivals.items() if likelihood > fit.rivals[fit.marginal] - CLEAR_LEAD]
    for score in (-beta_of(TAIL), beta_of(TAIL)) if not one.is_named else ():
        own = fit.marginal.fractile(score)
        rival = max(likely, key=lambda rival: score * rival.fractile(score))
        if abs(rival.fractile(score) - own) > TAILS_APART * abs(own - fit.marginal.mean):
            side = "below" if score < 0 else "above"
            found.append(f"{side} {rival.fractile(score):.4g} if it is {rival.family}, and not {own:.4g}")
    if found:
        yield (
            f"a {fit.marginal.family} distribution was taken, but {len(fit.values):,} tests do not rule out others. "
            f"One value in {1 / TAIL:,.0f} lies {'; and '.join(found)}. Name its dist if you know it."
        )


def _outlier(one: Fitted) -> Iterator[str]:
    """By Grubbs's test, on the scale of the fit."""
    x, family = np.array(one.specimens.values), one.marginal.family
    if not one.marginal.tests:
        return
    t = np.log(x - (one.marginal.low or 0.0)) if family == "lognormal" else x
    far = int(np.argmax(np.abs(t - t.mean())))
    rest = np.delete(t, far)
    distance = abs(t[far] - rest.mean()) / (rest.std(ddof=1) * math.sqrt(1 + 1 / len(rest)) or math.nan)
    if 2 * len(t) * special.stdtr(len(rest) - 1, -distance) < FARTHEST_TEST:
        line = f" in line {one.specimens.lines[far]}" if one.specimens.lines else ""
        yield f"the test of {x[far]:g}{line} lies far from all the others. It is counted, so make sure of it."


def _paired(fits: Mapping[str, Fitted], pairs: Pairs) -> Iterator[str]:
    """Two columns of one file are often two results of the same specimens."""
    for a, b in itertools.combinations(sorted(fits), 2):
        first, second = (dict(zip(fits[name].specimens.lines, fits[name].specimens.values)) for name in (a, b))
        lines = sorted(first.keys() & second.keys())
        if fits[a].file != fits[b].file or first == second or len(lines) < 5 or (a, b) in pairs:
            continue
        with np.errstate(all="ignore"):
            rho = float(np.corrcoef([first[line] for line in lines], [second[line] for line in lines])[0, 1])
            if 2 * pf_of(abs(np.arctanh(rho)) * math.sqrt(len(lines) - 3)) < PAIRED:
                yield (
                    f"{a} and {b} are taken as independent, but their columns in {fits[a].file} have a correlation of "
                    f"{rho:.2f}. If the lines are specimens, add a [[correlation]]."
                )


def fit_warnings(fits: Mapping[str, Fitted], pairs: Pairs) -> Iterator[str]:
    """Of the elements of an array that share their tests, the first stands for all."""
    distinct = {(name.partition("[")[0], one.fit.values): name for name, one in reversed(list(fits.items()))}
    fits = {name: one for name, one in fits.items() if name in distinct.values()}
    for name, one in fits.items():
        notes = one.specimens.notes
        if notes:
            more = f"; and {len(notes) - MOST_NOTES} more lines were passed over" if len(notes) > MOST_NOTES else ""
            yield f"random.{name}: in {one.source}, {'; '.join(notes[:MOST_NOTES])}{more}."
        for kind in (_without_allowance, _poor_fit, _outlier, _rivals):
            yield from (f"random.{name}: {text}" for text in kind(one))
    yield from _paired(fits, pairs)

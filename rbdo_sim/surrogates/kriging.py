"""Kriging: one Gaussian process for each response, on the model's own inputs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from .base import Transforms, Uncertainty, with_new_runs
from .process import Process, noisy_start, rounding_like, wavy_start, wiggly_start
from .warping import Warping

FULL_FIT, REFIT = 30, 6  # evaluations of the likelihood, from scratch and from the last fit
RECENT = 4  # runs whose errors show whether the surrogate is too sure of itself
GROWTH = 1.15  # every transform is tried again when the data have grown by this factor
POOR_FIT = 0.01  # a median leave-one-out error, over the spread, beyond which short length scales are tried
WIGGLE_PRICE = 3.0  # the log evidence that they must gain
NOISY = 1e-4  # of the variance: a fit that leaves more to noise may have overlooked a hump
OUT_OF_RACE = 25.0  # log evidence by which a transform trails before it is dropped
CLEARLY_BETTER = 0.5  # a ratio of leave-one-out errors that a choice among a few transforms seldom gives by chance
WORST_SURPRISE = 6.0  # so that one wild run does not widen every prediction without limit
CONSTANT = 1e-13  # a relative spread that is only the rounding of doubles
FIRST_LEADERS, MOST_LEADERS = 4, 12  # elements of an array that get a kernel of their own; the others borrow one
BLOCK = 512  # points whose covariances fit the processor's cache

Transform = tuple[int, int]  # a warping by its number, and the sign of a response that is fitted by its logarithm


@dataclass(frozen=True)
class _Fit:
    """One response's process, or None for a constant, and the transforms that compete to give it."""

    process: Process | None = None
    rivals: Mapping[Transform, Process] = field(default_factory=dict)
    dropped: frozenset[Transform] = frozenset()
    surprises: Array = field(default_factory=lambda: np.ones(RECENT))  # the latest errors, in standard deviations

    def tested_on(self, x: Array, y: Array) -> "_Fit":
        if not self.process:
            return self
        errors = np.abs(y - self.process.mean(x)) / np.hypot(*self.process.std(x))
        return replace(self, surprises=np.r_[self.surprises, np.fmin(errors, WORST_SURPRISE)][-RECENT:])


def _is_constant(y: Array) -> bool:
    return bool(np.ptp(y) <= CONSTANT * np.abs(y).max())


def _priced(process: Process) -> float:
    return process.evidence - WIGGLE_PRICE * process.wiggly


def _refitted(
    fit: _Fit, x: Array, y: Array, warpings: Sequence[Warping], rounding: float, compare: bool, logs: bool
) -> _Fit:
    """With `compare` every transform still in the race is fitted, and otherwise only the last winner."""
    if _is_constant(y):
        return replace(fit, process=None)
    signs = [0, int(np.sign(y[0]))] if logs and (y * y[0] > 0).all() else [0]
    allowed = [(w, sign) for w in range(len(warpings)) for sign in signs]
    keys = [key for key in allowed if fit.process and fit.rivals.get(key) is fit.process]
    if compare or not keys:
        keys = [key for key in allowed if key not in fit.dropped] or allowed
    was_wiggly, found = bool(fit.process and fit.process.wiggly), {}
    for key in keys:
        start, effort = None, FULL_FIT
        if key in fit.rivals:
            start, effort = fit.rivals[key].parameters, 2 * REFIT if compare else REFIT
        found[key] = Process(x, y, warpings[key[0]], key[1], rounding, start, effort, was_wiggly)
    best = max(found, key=lambda key: found[key].evidence)
    if compare and len(y) > x.shape[1] + 5:
        wiggly = found[best].wiggly or np.median(np.abs(found[best].left_out - y)) > POOR_FIT * y.std()
        afresh = Process(x, y, warpings[best[0]], best[1], rounding, noisy_start(x.shape[1]), FULL_FIT, bool(wiggly))
        found[best] = max(found[best], afresh, key=_priced)
        if found[best].parameters.nugget > np.log(NOISY):
            afresh = Process(x, y, warpings[best[0]], best[1], rounding, wiggly_start(x.shape[1]), FULL_FIT, True)
            found[best] = max(found[best], afresh, key=_priced)
    trailing = found[best].evidence - OUT_OF_RACE * (1 + len(y) / 20)
    dropped = fit.dropped | {key for key, process in found.items() if process.evidence < trailing}
    return _Fit(found[best], {**fit.rivals, **found}, dropped, fit.surprises)


def _by_left_out(fit: _Fit, y: Array) -> _Fit:
    """The evidence favours a transform that is exact among most runs, even if it is wild at the outermost."""
    if not fit.process:
        return fit
    current = [process for process in fit.rivals.values() if len(process.left_out) == len(y)]
    errors = {process: float(np.linalg.norm(process.left_out - y)) for process in current}
    best = min(errors, key=errors.__getitem__)
    return replace(fit, process=best) if errors[best] < CLEARLY_BETTER * errors[fit.process] else fit


def _restarted(fit: _Fit, x: Array, y: Array, rounding: float) -> _Fit:
    """Few runs make a wavy response look rough, and a search that goes on from there stays with the rough kernel."""
    known = fit.process
    if not known or np.std(known.left_out - y) <= POOR_FIT * y.std():
        return fit
    afresh = Process(x, y, known.warping, known.sign, rounding, wavy_start(x.shape[1]), FULL_FIT, True)
    return replace(fit, process=max(known, afresh, key=_priced))


def _borrowed(fit: _Fit, y: Array, lenders: Sequence[Process | None], logs: bool) -> _Fit:
    """With the kernel that suits the response best, of those of its array."""
    if _is_constant(y):
        return _Fit(surprises=fit.surprises)
    offers = ((process.fit_of(y, logs), process) for process in lenders if process)
    (_, sign), lender = max(offers, key=lambda pair: pair[0])
    return _Fit(lender.lent_to(y, sign), surprises=fit.surprises)


@dataclass(frozen=True, eq=False)
class Kriging:
    """A `Posterior`.

    With `noise`, the least standard deviation of each response's own noise, it is of the mean response: it takes in
    repeated points, and no logarithm of a response, which would give the median.
    """

    warpings: Sequence[Warping]
    names: Sequence[str]
    x: Array
    y: Array
    fits: Sequence[_Fit]
    compared_at: int = 0  # the number of runs when the transforms were last compared
    noise: Array | None = None

    def fit(self, x: Array, y: Array) -> "Kriging":
        (all_x, all_y), known = with_new_runs(self, x, y), len(self.x)
        if self.noise is not None:
            all_x, all_y = np.vstack([self.x, x]), np.vstack([self.y, y])
        if len(all_x) == known:
            return self
        compare = len(all_x) >= GROWTH * self.compared_at
        tested = [fit.tested_on(all_x[known:], values[known:]) for fit, values in zip(self.fits, all_y.T)]
        return self._tuned(all_x, all_y, tested, compare)

    def _rounding(self, y: Array, responses: list[int]) -> Array:
        rounding = rounding_of(y[:, responses])
        if self.noise is None:
            return rounding
        return np.asarray(np.maximum(rounding, rounding_like(self.noise[responses], y[:, responses])))

    def _tuned(self, x: Array, y: Array, earlier: Sequence[_Fit], compare: bool) -> "Kriging":
        leaders, logs = self._leaders(y, compare), self.noise is None
        fits = {
            i: _refitted(earlier[i], x, y[:, i], self.warpings, digit, compare, logs)
            for i, digit in zip(leaders, self._rounding(y, leaders))
        }
        return replace(self._lent(x, y, fits, earlier), compared_at=len(x) if compare else self.compared_at)

    def _lent(self, x: Array, y: Array, fits: Mapping[int, _Fit], earlier: Sequence[_Fit]) -> "Kriging":
        """With the leaders' `fits`, whose kernels the other responses borrow."""
        lenders = {name: [fits[i].process for i in fits if self.names[i] == name] for name in set(self.names)}
        logs = self.noise is None
        every = [fits.get(i) or _borrowed(fit, y[:, i], lenders[self.names[i]], logs) for i, fit in enumerate(earlier)]
        return replace(self, x=x, y=y, fits=every)

    def polished(self) -> "Kriging":
        """After one more search for its kernels, on the same runs, and with the transforms that predict best."""
        tuned = self._tuned(self.x, self.y, self.fits, compare=True)
        leaders = [i for i, fit in enumerate(tuned.fits) if fit.rivals]
        fits = {
            i: _restarted(_by_left_out(tuned.fits[i], self.y[:, i]), self.x, self.y[:, i], digit)
            for i, digit in zip(leaders, self._rounding(self.y, leaders))
        }
        return tuned._lent(self.x, self.y, fits, tuned.fits)

    def conditioned(self, x: Array, y: Array) -> "Kriging":
        """On these runs in place of its own, with the kernels that it has. It keeps no rival transform."""
        leaders = [i for i, fit in enumerate(self.fits) if fit.process and fit.rivals]
        fits = {}
        for i, digit in zip(leaders, self._rounding(y, leaders)):
            known = self.fits[i].process
            assert known
            sign = known.sign if (known.sign * y[:, i] > 0).all() else 0
            fits[i] = _Fit(Process(x, y[:, i], known.warping, sign, digit, known.parameters, 0, known.wiggly))
        return self._lent(x, y, fits, self.fits)

    def believing(self, x: Array) -> "Kriging":
        fits = [replace(fit, process=fit.process and fit.process.believing(x)) for fit in self.fits]
        return replace(self, x=np.vstack([self.x, x]), y=np.vstack([self.y, self.mean(x)]), fits=fits)

    def _leaders(self, y: Array, compare: bool) -> list[int]:
        """The responses that get a kernel of their own. Of a long array: a spread, and then those that fit worst."""
        leaders = []
        for name in dict.fromkeys(self.names):
            elements = [i for i, other in enumerate(self.names) if other == name]
            if len(elements) <= MOST_LEADERS:
                leaders += elements
                continue
            varying = [i for i in elements if not _is_constant(y[:, i])]
            chosen = [i for i in varying if self.fits[i].rivals]
            others = {i: self.fits[i].process for i in varying if i not in chosen}
            errors = {i: np.std(p.left_out - self.y[:, i]) / self.y[:, i].std() for i, p in others.items() if p}
            if not chosen:
                chosen = [int(part[len(part) // 2]) for part in np.array_split(varying, FIRST_LEADERS) if len(part)]
            elif compare and errors and len(chosen) < MOST_LEADERS:
                chosen.append(max(errors, key=errors.__getitem__))
            leaders += chosen
        return sorted(leaders)

    def _by_kernel(self, only: Sequence[int] | None) -> Iterable[list[tuple[int, Process]]]:
        groups: dict[int, list[tuple[int, Process]]] = {}
        for i in range(len(self.fits)) if only is None else only:
            if process := self.fits[i].process:
                groups.setdefault(id(process.parameters), []).append((i, process))
        return groups.values()

    def mean(self, x: Array, only: Sequence[int] | None = None) -> Array:
        y = np.zeros((self.y.shape[1], len(x))).T
        needed = slice(None) if only is None else list(only)
        y[:, needed] = self.y[0, needed]
        for group in self._by_kernel(only):
            for block in (slice(start, start + BLOCK) for start in range(0, len(x), BLOCK)):
                total = group[0][1].with_runs(x[block]).total
                for i, process in group:
                    y[block, i] = process.mean_from(total)
        return y

    def jacobian(self, x: Array, only: Sequence[int] | None = None) -> Array:
        slopes = np.zeros((len(x), self.y.shape[1], x.shape[1]))
        for group in self._by_kernel(only):
            parts = group[0][1].with_runs(x)
            for i, process in group:
                slopes[:, i] = process.gradient_from(x, parts)
        return slopes

    def std(self, x: Array, response: int) -> Uncertainty:
        """A fit to few runs understates it, so it is widened: by how few they are, or how wrong it lately was."""
        fit = self.fits[response]
        if not fit.process:
            return Uncertainty(np.zeros(len(x)), np.zeros(len(x)))
        std, noise = fit.process.std(x)
        widening = max(1 + self.x.shape[1] / len(self.x), float(np.sqrt(np.mean(fit.surprises**2))))
        return Uncertainty(np.where(std > noise, noise + widening * (std - noise), std), noise)

    def jackknife(self, signs: Array) -> list[Array | None]:
        """For each response, the weights that `with_errors` takes. `signs` has a row for each run."""
        return [fit.process.jackknife(signs) if fit.process else None for fit in self.fits]

    def with_errors(self, x: Array, weights: Sequence[Array | None], draws: int) -> Array:
        """By point and response: the mean, and then some draws of its error."""
        found = np.zeros((len(x), self.y.shape[1], 1 + draws))
        found[:, :, 0] = self.y[0]
        for group in self._by_kernel(None):
            for block in (slice(start, start + BLOCK) for start in range(0, len(x), BLOCK)):
                total = group[0][1].with_runs(x[block]).total
                for i, process in group:
                    found[block, i] = process.with_errors_from(total, np.asarray(weights[i])[:, :draws])
        return found

    def left_out(self) -> Array:
        return np.column_stack([fit.process.left_out if fit.process else y for fit, y in zip(self.fits, self.y.T)])

    def left_out_scores(self) -> Array:
        """The error of each of those, in its own standard deviations."""
        return np.column_stack([fit.process.scores() if fit.process else np.zeros(len(self.x)) for fit in self.fits])

    def transforms(self) -> list[Transforms]:
        processes = (fit.process for fit in self.fits)
        return [Transforms(bool(p and p.sign), bool(p and p.warping.knees.any())) for p in processes]


def prior(warpings: Sequence[Warping], names: Sequence[str]) -> Kriging:
    no_x, no_y = np.empty((0, len(warpings[0].centre))), np.empty((0, len(names)))
    return Kriging(warpings, names, no_x, no_y, [_Fit()] * len(names))

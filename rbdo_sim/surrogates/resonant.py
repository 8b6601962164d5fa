"""Kriging of amplitudes with their resonances divided out, which no stationary kernel can follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from .base import Posterior, Transforms, Uncertainty, with_new_runs
from .poles import Amplitudes, Pole, log_gain
from .warping import Warping

ROUGH = 0.03  # the error of a run that is left out, over its value, from which a pole is sought
EXPLAINS = 25.0  # times by which a pole must lessen the misfit; humps and kinks gain 2 to 5
RUNS_PER_SLOPE = 3  # and for each of the pole's other three numbers, before it is sought
KEPT = 5.0  # and by which one that is known must go on doing so
GROWTH, SURPRISE = 1.2, 0.15  # of the runs, and the relative error of a new one, at which the poles are fitted again
MOST_POLES, MOST_RESPONSES, MOST_INPUTS = 3, 4, 20
SHOULDER = 6.0  # in half-widths: this near to a pole, a small error in its place is a large one in the response
MOST_NEAR = 50  # of the runs that have shown a pole, which are learnt with it
STEP = 1e-6  # of the scales, for differences of a gain


@dataclass(frozen=True, eq=False)
class Resonant:
    """A `Posterior`. `slow` is fitted to the responses over the gains of their `poles`, and `blank` to no run."""

    blank: Posterior
    slow: Posterior
    warping: Warping
    y: Array
    poles: Mapping[int, Sequence[Pole]] = field(default_factory=dict)
    sought_at: int = 0  # the number of runs
    is_wary: bool = False  # as for `Amplitudes`

    @property
    def x(self) -> Array:
        return self.slow.x

    def _gains(self, x: Array) -> Array:
        gains = np.ones((len(x), self.y.shape[1]))
        for response, poles in self.poles.items():
            gains[:, response] = np.exp(log_gain(poles, self.warping(x)))
        return gains

    def emptied(self) -> "Resonant":
        """Without its runs, and with its poles."""
        return replace(self, slow=self.blank, y=self.y[:0])

    def is_near_a_pole(self, x: Array) -> Array:
        detunings = [pole.detuning(self.warping(x)) for poles in self.poles.values() for pole in poles]
        return np.asarray((np.abs(detunings) < SHOULDER).any(axis=0) if detunings else np.zeros(len(x), bool))

    def fit(self, x: Array, y: Array) -> "Resonant":
        all_x, all_y = with_new_runs(self, x, y)
        if len(all_x) == len(self.x):
            return self
        grown = replace(self, slow=self.slow.fit(all_x, all_y / self._gains(all_x)), y=all_y)
        is_due = len(all_x) >= max(GROWTH * self.sought_at, RUNS_PER_SLOPE * (all_x.shape[1] + 3))
        if self.poles and len(self.x):
            is_due |= bool(
                (np.abs(self.mean(all_x[len(self.x) :]) / all_y[len(self.x) :] - 1) > SURPRISE)[:, [*self.poles]].any()
            )
        return grown._with_poles() if is_due and all_x.shape[1] <= MOST_INPUTS else grown

    def believing(self, x: Array) -> "Resonant":
        return replace(self, slow=self.slow.believing(x), y=np.vstack([self.y, self.mean(x)]))

    def _with_poles(self) -> "Resonant":
        t, poles = self.warping(self.x), dict(self.poles)
        errors = np.quantile(np.abs(self.left_out() / self.y - 1), 0.9, axis=0)
        rough = [i for i in np.argsort(-errors).tolist() if errors[i] > ROUGH and (self.y[:, i] > 0).all()]
        for i in [i for i in poles if not (self.y[:, i] > 0).all()]:
            del poles[i]
        for i in list(dict.fromkeys([*poles, *rough]))[:MOST_RESPONSES]:
            poles[i] = _poles_of(
                Amplitudes(t, np.log(self.y[:, i]), self.is_wary and not self.poles), poles.get(i, ()), i in rough
            )
        found = replace(self, poles={i: some for i, some in poles.items() if some}, sought_at=len(t))
        if not (found.poles or self.poles):
            return found
        return replace(found, slow=self.blank.fit(self.x, self.y / found._gains(self.x)))

    def with_poles_of(self, x: Array, y: Array) -> "Resonant | None":
        """If these other runs show a resonance: with its pole, and with some of the runs that lie near that."""
        if x.shape[1] > MOST_INPUTS or len(x) < RUNS_PER_SLOPE * (x.shape[1] + 3):
            return None
        errors = np.quantile(np.abs(self.mean(x) / y - 1), 0.95, axis=0)
        poles = dict(self.poles)
        for i in [i for i in np.argsort(-errors).tolist() if errors[i] > SURPRISE and (y[:, i] > 0).all()][
            :MOST_RESPONSES
        ]:
            poles[i] = _poles_of(Amplitudes(self.warping(x), np.log(y[:, i]), True), poles.get(i, ()), True)
        if sum(map(len, poles.values())) <= sum(map(len, self.poles.values())):
            return None
        found = replace(self.emptied(), poles={i: some for i, some in poles.items() if some})
        near = np.flatnonzero(found.is_near_a_pole(x))
        near = near[:: len(near) // MOST_NEAR + 1]
        return found.fit(np.vstack([self.x, x[near]]), np.vstack([self.y, y[near]]))

    def mean(self, x: Array, only: Sequence[int] | None = None) -> Array:
        return self.slow.mean(x, only) * self._gains(x) if self.poles else self.slow.mean(x, only)

    def jacobian(self, x: Array, only: Sequence[int] | None = None) -> Array:
        slopes = self.slow.jacobian(x, only)
        if not self.poles:
            return slopes
        steps = STEP * self.warping.scales
        rises = np.stack([self._gains(x + move) - self._gains(x - move) for move in np.diag(steps)], axis=2)
        return np.asarray(slopes * self._gains(x)[..., None] + self.slow.mean(x, only)[..., None] * rises / (2 * steps))

    def std(self, x: Array, response: int) -> Uncertainty:
        std, noise = self.slow.std(x, response)
        gains = self._gains(x)[:, response] if response in self.poles else 1.0
        return Uncertainty(std * gains, noise * gains)

    def left_out(self) -> Array:
        return np.asarray(self.slow.left_out() * self._gains(self.x))

    def transforms(self) -> list[Transforms]:
        return self.slow.transforms()


def _poles_of(amplitudes: Amplitudes, known: Sequence[Pole], is_rough: bool) -> list[Pole]:
    """The known ones, fitted again; and if the response is still rough, one in place of the last, or one more."""
    poles, rng = list(known), np.random.default_rng(len(amplitudes.t))
    for i, pole in enumerate(poles):
        poles[i] = amplitudes.refitted(pole, poles[:i] + poles[i + 1 :])
    if is_rough and poles and (rival := amplitudes.another(poles[:-1], rng)):
        poles = min(poles, [*poles[:-1], rival], key=amplitudes.misfit)
    if is_rough and len(poles) < MOST_POLES and (further := amplitudes.another(poles, rng)):
        poles.append(further)
    while poles and amplitudes.misfit(poles[:-1]) < amplitudes.misfit(poles) * (
        EXPLAINS if len(poles) > len(known) else KEPT
    ):
        poles.pop()
    return poles


def prior(warpings: Sequence[Warping], names: Sequence[str]) -> Resonant:
    from . import kriging  # late, since scikit-learn takes a second

    blank = kriging.prior(warpings, names)
    logarithmic = max(warpings, key=lambda warping: np.count_nonzero(warping.knees))
    return Resonant(blank, blank, logarithmic, blank.y)

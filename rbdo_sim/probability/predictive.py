"""What a few tests of a normal quantity say of the next one: Student's t (as in EN 1990, annex D).

Of n tests with mean m and standard deviation s, the next is m + s sqrt(1 + 1/n) t, with n - 1 degrees of freedom.
Over all the sets of tests that might have been drawn, it falls below its fractiles just as often as they say.
The maps are splines, since scipy takes ten times as long to find each quantile.
"""

import functools

import numpy as np
from scipy import special

from .distributions import LAST_SCORE, Quantile, by_tail

_SCORES = np.linspace(-LAST_SCORE, LAST_SCORE, 2401)  # which gives ten digits


def _spline(x: np.typing.ArrayLike, y: np.typing.ArrayLike) -> Quantile:
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(x, y)
    return lambda t: curve(np.clip(t, curve.x[0], curve.x[-1]))


@functools.cache
def student(tests: int) -> tuple[Quantile, Quantile]:
    """From a standard normal to t, and back."""
    t = by_tail(lambda p: special.stdtrit(tests - 1, p), lambda p: -special.stdtrit(tests - 1, p))(_SCORES)
    there, back = _spline(_SCORES, np.arcsinh(t)), _spline(np.arcsinh(t), _SCORES)
    return lambda u: np.sinh(there(u)), lambda value: back(np.arcsinh(value))


@functools.cache
def scatter_ratio(tests: int) -> Quantile:
    """From a standard normal to the true standard deviation over that of the tests."""
    half = (tests - 1) / 2
    gamma = by_tail(lambda p: special.gammainccinv(half, p), lambda p: special.gammaincinv(half, p))(_SCORES)
    curve = _spline(_SCORES, np.log(half / gamma) / 2)
    return lambda u: np.exp(curve(u))

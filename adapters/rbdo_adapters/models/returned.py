"""What a user's function returns, as named responses."""

import dataclasses
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from ..errors import RunFailed
from ..values import MOST_ELEMENTS, Value

UNNAMED = ""  # the name of a number or an array that is returned by itself


def named(returned: Any) -> Mapping[str, Any]:
    """From a dict, a named tuple, a dataclass, or a pandas Series or DataFrame; or from one number or array."""
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    if dataclasses.is_dataclass(returned):
        return {field.name: getattr(returned, field.name) for field in dataclasses.fields(returned)}
    is_pandas = hasattr(returned, "to_numpy") and hasattr(returned, "items")
    if is_pandas and any(isinstance(label, str) for label in returned.keys()):  # noqa: SIM118  # a Series iterates values
        return dict(returned.items())
    if is_pandas or isinstance(returned, Number | np.generic | np.ndarray | list):
        return {UNNAMED: returned}
    raise RunFailed(
        f"it must return a dict of responses, a named tuple, a Series or a number, not {type(returned).__name__}"
    )


def without_gradients(returned: Any, expected: bool) -> tuple[Any, Any]:
    """The responses, and the gradients or None. A named tuple is such a pair only if gradients are `expected`."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        return returned, None
    is_plain, ends_in_dict = not hasattr(returned, "_asdict"), isinstance(returned[1], Mapping)
    if expected and (is_plain or ends_in_dict):
        return returned[0], returned[1]
    if is_plain and ends_in_dict:
        raise RunFailed("it returned a pair. If that is (responses, gradients), set gradients = true in its table")
    return returned, None


def unmasked(value: Any) -> Any:
    """With NaN for the masked elements, whose data is no answer."""
    return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value)) if np.ma.isMaskedArray(value) else value


def _value(value: Any, vectorized: bool) -> Value | str:
    try:
        array = np.asarray(unmasked(value))
        if np.iscomplexobj(array):
            return np.nan
        if array.size > MOST_ELEMENTS:  # a whole field, which would be slow to convert and to send
            return f"an array of {array.size:,}, and the limit is {MOST_ELEMENTS:,}"
        numbers = [float(item) for item in array.ravel().tolist()]
    except (TypeError, ValueError, OverflowError):
        return np.nan
    shape = array.shape[1:] if vectorized and array.shape[:1] == (1,) else array.shape
    if sum(length != 1 for length in shape) > 1:
        return f"an array of shape {array.shape}: flatten it, as with ravel()"
    if not numbers:
        return "an empty array"
    return numbers if shape else numbers[0]


def values_in(returned: Mapping[str, Any], vectorized: bool = False) -> dict[str, Value | str]:
    """Each as a float or a list, with NaN for what is no real number; or else a text that says what it is.

    A `vectorized` function has been given one point.
    """
    return {str(name): _value(value, vectorized) for name, value in returned.items()}


def unwrapped(values: Mapping[str, Value | str]) -> dict[str, Value | str]:
    """With an array of one element as that number."""
    return {name: value[0] if isinstance(value, list) and len(value) == 1 else value for name, value in values.items()}

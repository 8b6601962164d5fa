"""The errors that reach users. Each message names the cause and the mend."""

from rbdo_cache import CacheError

__all__ = ["BudgetSpent", "CacheError", "ModelFailed", "StudyError"]


class StudyError(ValueError):
    """The study or an option is wrong."""


class ModelFailed(Exception):
    """The model cannot be run. Commands turn this into a result with the status `model-failed`."""


class CollapsedAtStart(ModelFailed):
    """No run has worked, of a model whose crashes are failures. Another design may stand."""


class BudgetSpent(Exception):
    """The next points would pass `max_calls`. Commands turn this into an `unverified` result."""

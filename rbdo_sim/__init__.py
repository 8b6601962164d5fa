"""Reliability-based design optimization around black-box simulators.

The names in `__all__` are the whole public interface. They load on first use, so that the command line starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import (
        analyze,
        check,
        compare,
        figures,
        load_result,
        run,
        sensitivity,
        status,
        surrogate,
        sweep,
        verify,
        write_html,
    )
    from .errors import CacheError, StudyError
    from .result import Result
    from .study import Study, load
    from .surrogates.kept import Surrogate

__all__ = [
    "CacheError",
    "Result",
    "Study",
    "StudyError",
    "Surrogate",
    "analyze",
    "check",
    "compare",
    "figures",
    "load",
    "load_result",
    "run",
    "sensitivity",
    "status",
    "surrogate",
    "sweep",
    "verify",
    "write_html",
]
_HOMES = {
    "CacheError": "errors",
    "StudyError": "errors",
    "Result": "result",
    "Study": "study",
    "load": "study",
    "Surrogate": "surrogates.kept",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'rbdo_sim' has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_HOMES.get(name, 'api')}", __name__), name)


def __dir__() -> list[str]:
    return __all__

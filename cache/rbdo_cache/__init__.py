"""The SQLite store of model runs. Internal to rbdo-sim; docs/cache.md describes its tables."""

from .schema import CacheError
from .store import Run, Step, Store

__all__ = ["CacheError", "Run", "Step", "Store"]

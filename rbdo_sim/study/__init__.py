"""What the user asks for: the schema of a study, its checks, and loading it from TOML."""

from .files import load
from .options import Options
from .study import Study

__all__ = ["Options", "Study", "load"]

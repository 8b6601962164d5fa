"""Reading result.json."""

import json
from os import PathLike
from pathlib import Path

from rbdo_adapters.text import decode

from ..errors import StudyError
from .result import Result


def read_results(path: str | PathLike[str]) -> Result | list[Result]:
    """A result.json: one result, or the several of `compare` and `sweep`."""
    try:
        data = json.loads(decode(Path(path).read_bytes()))
        if isinstance(data, dict) and isinstance(data.get("runs"), list):
            return [Result.from_dict(run) for run in data["runs"]]
        return Result.from_dict(data)
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from None
    except StudyError as error:
        raise StudyError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise StudyError(f"{path} is not JSON: {error}") from None

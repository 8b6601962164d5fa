"""The `[cluster]` table. docs/clusters.md explains it."""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, field_validator
from pydantic.json_schema import SkipJsonSchema

from .base import WORD, Count, Table, Text

QUEUES = ("slurm", "pbs", "lsf", "sge")
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def seconds_in(walltime: str) -> int:
    """Slurm reads 10:00 as ten minutes and LSF as ten hours, so only forms with one meaning are taken."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", walltime.strip()):
        seconds = sum(int(count or 0) * unit for count, unit in zip(clock.groups(), _SECONDS.values()))
    elif amount := re.fullmatch(r"(\d+(?:\.\d+)?) *(d|days?|h|hours?|m|min|minutes?|s)", walltime.strip().lower()):
        seconds = round(float(amount[1]) * _SECONDS[amount[2][0]])
    else:
        raise ValueError(f'{walltime!r} must look like "12:00:00", "2-00:00:00" or "90min"')
    if not seconds:
        raise ValueError("must be longer than nothing. Leave it out for the queue's own limit")
    return seconds


def _clock(value: Any) -> Any:
    """TOML reads 12:00:00 without quotes as a time of day."""
    return value.isoformat() if isinstance(value, datetime.time) else value


class ClusterSpec(Table):
    """Workers from a batch queue. Other keys pass to dask-jobqueue."""

    model_config = ConfigDict(json_schema_extra={"additionalProperties": True})

    queue: Annotated[Literal["slurm", "pbs", "lsf", "sge"], WORD]
    workers: Count = 1
    cores: Count = 1
    memory: Text | None = None
    walltime: Annotated[Text | None, BeforeValidator(_clock)] = None
    partition: Text | None = None
    host: str | None = None
    jobqueue: SkipJsonSchema[dict[str, Any]] = {}  # the other keys

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        own = {key: value for key, value in data.items() if key in known}
        others = {key.casefold().replace("-", "_"): value for key, value in data.items() if key not in known}
        if isinstance(own.get("jobqueue", {}), dict):
            own["jobqueue"] = own.get("jobqueue", {}) | others
        return own

    @field_validator("queue", mode="before")
    @classmethod
    def _is_a_system(cls, queue: Any) -> Any:
        if str(queue).strip().casefold() not in QUEUES:
            raise ValueError(f"is one of {', '.join(QUEUES)}, not {queue!r}. A queue's own name goes in `partition`")
        return queue

    @field_validator("memory")
    @classmethod
    def _has_a_unit(cls, memory: str | None) -> str | None:
        amount = re.fullmatch(r"(?i) *(\d+(?:\.\d+)?) *[kmgt](i?b)? *", memory or "")
        if memory is not None and not (amount and float(amount[1])):
            raise ValueError(f'{memory!r} must be an amount with a unit, such as "8GB" or "500MiB"')
        return memory

    @field_validator("walltime")
    @classmethod
    def _is_a_duration(cls, walltime: str | None) -> str | None:
        if walltime is not None:
            seconds_in(walltime)
        return walltime

    @field_validator("host")
    @classmethod
    def _is_an_address(cls, host: str | None) -> str | None:
        if host is not None and not re.fullmatch(r"\w[\w.-]*(:\d{1,5})?", host):
            raise ValueError(f"{host!r} must be a name or an IPv4 address of this machine, with a :port if need be")
        return host

    @property
    def seconds(self) -> int | None:
        return None if self.walltime is None else seconds_in(self.walltime)

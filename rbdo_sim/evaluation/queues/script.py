"""The script of a queue's job, which dask-jobqueue writes from the keys of `[cluster]`."""

import importlib
import inspect
import math
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

from rbdo_adapters.errors import suggest

from ...errors import StudyError
from ...study.cluster import ClusterSpec

CALL_BACK_SECONDS = 30  # that a worker tries to reach the study, unless `death_timeout` is given

_ONE_RUN = "a job is one worker with one run at a time. Give `workers` and `cores`"
_ENCRYPTED = "the study encrypts its connections with a key of its own"
_OURS = {
    **dict.fromkeys(("processes", "n_workers", "nanny", "name", "worker_command"), _ONE_RUN),
    **dict.fromkeys(("security", "protocol", "shared_temp_directory"), _ENCRYPTED),
    **dict.fromkeys(("scheduler", "scheduler_options"), 'the study starts the scheduler. Give host = "address:port"'),
    "use_stdin": "every script is submitted on standard input",
    "extra": "its name is now worker_extra_args",
    "env_extra": "its name is now job_script_prologue",
    "job_extra": "its name is now job_extra_directives",
    "header_skip": "its name is now job_directives_skip",
}
_LISTS = ("job_script_prologue", "job_extra_directives", "job_directives_skip", "worker_extra_args")
_NUMBERS = ("job_cpu", "ncpus", "mem", "death_timeout")
_PATHS = ("python", "local_directory", "log_directory")
_MEMORY_DIRECTIVES = {"slurm": ["--mem="], "lsf": ["#BSUB -M "]}


def import_jobqueue() -> Any:
    """On import it would make Ctrl-C end the process with status 0, which says "verified", or fail in a thread."""
    with mock.patch("signal.signal"):
        return importlib.import_module("dask_jobqueue")


def _job_class(queue: str) -> Any:
    try:
        return getattr(import_jobqueue(), f"{queue.upper()}Cluster").job_cls
    except ImportError as error:
        raise StudyError(
            f"cluster: {error}. Install rbdo-sim with its extra, as '.[cluster]', or run here with --scheduler local."
        ) from None


def _keys_of(job_class: type) -> list[str]:
    bases = (base for base in job_class.__mro__ if base.__module__.startswith("dask_jobqueue"))
    parameters = (one for base in bases for one in inspect.signature(base).parameters.values())
    return [one.name for one in parameters if one.kind != one.VAR_KEYWORD and one.name not in _OURS]


def _checked(key: str, value: Any) -> Any:
    """A queue splits its directives into words by rules of its own, so a text there must be one plain word."""
    if key in _NUMBERS:
        if isinstance(value, bool) or not isinstance(value, int) or value < 1:
            raise ValueError(f"must be a whole number above zero, not {value!r}")
        return value
    texts = list(value) if key in _LISTS and isinstance(value, list | tuple) else [value]
    if any(isinstance(text, bool) or not isinstance(text, str | int | os.PathLike) for text in texts):
        raise ValueError(f"must be {'a list of texts' if key in _LISTS else 'a text'}, not {value!r}")
    texts = [str(text) for text in texts]
    if key != "job_script_prologue" and not all(text.isprintable() for text in texts):
        raise ValueError("must not hold a line break or another control character")
    if key == "worker_extra_args":
        return [word for text in texts for word in shlex.split(text)]
    if key == "python":
        return texts if os.path.exists(texts[0]) else shlex.split(texts[0])
    if key == "shebang" and not re.fullmatch(r"#!.*\b(ba|da|k|z)?sh\b.*", texts[0]):
        raise ValueError('must name a shell of the sh family, such as "#!/bin/bash -l"')
    if key not in (*_LISTS, *_PATHS, "shebang") and not re.fullmatch(r"[\w.,:=@+/][\w.,:=@+/*-]*", texts[0]):
        raise ValueError(f"{texts[0]!r} must be one word, without quotes. Write anything else in job_extra_directives")
    return texts if key in _LISTS else texts[0]


def _passed_keys(spec: ClusterSpec, job_class: type) -> dict[str, Any]:
    known = [*_keys_of(job_class), *(name for name in ClusterSpec.model_fields if name != "jobqueue")]
    given = spec.jobqueue | ({} if spec.partition is None else {"partition": spec.partition})
    keys = {}
    for key, value in given.items():
        if value is None or (key, value) == ("processes", 1):
            continue
        if key in _OURS:
            raise StudyError(f"cluster.{key}: cannot be set, since {_OURS[key]}.")
        if key not in known or (key in ClusterSpec.model_fields and key in spec.jobqueue):
            raise StudyError(f"cluster: there is no key {key!r} for {spec.queue}.{suggest(key, known)}")
        if (key, spec.queue) in (("project", "slurm"), ("project", "pbs")):
            key = "account"  # its present name there
        try:
            keys["queue" if key == "partition" else key] = _checked(key, value)
        except ValueError as error:
            raise StudyError(f"cluster.{key}: {error}") from None
    return keys


def _walltime(spec: ClusterSpec) -> str | None:
    if spec.seconds is None:
        return None
    if spec.queue == "lsf":
        return "{:02}:{:02}".format(*divmod(math.ceil(spec.seconds / 60), 60))
    return "{:02}:{:02}:{:02}".format(*divmod(spec.seconds // 60, 60), spec.seconds % 60)


class JobScripts:
    """Making it checks the keys. What they leave out is taken from the user's jobqueue.yaml, or left to the queue."""

    def __init__(self, spec: ClusterSpec) -> None:
        self._spec, self.job_class = spec, _job_class(spec.queue)
        self.keys = _passed_keys(spec, self.job_class)
        self._section = f"jobqueue.{self.keys.get('config_name', spec.queue)}"
        try:
            self.script("name", "address", [])
        except (KeyError, ValueError, TypeError) as error:
            raise StudyError(f"cluster: dask-jobqueue cannot write a job: {type(error).__name__}: {error}") from None

    def setting(self, key: str) -> Any:
        import dask

        return self.keys.get(key, dask.config.get(f"{self._section}.{key}", None))

    def _prologue(self) -> list[str]:
        """A job starts in the folder of its log. It must not go on without its modules or its licence."""
        lines = [f"cd {shlex.quote(os.getcwd())} || true"]
        if own := self.setting("job_script_prologue"):
            alarm = """trap 'echo "job_script_prologue ended the job, with exit status $?" >&2' EXIT"""
            lines += [alarm, "set -e", *own, "set +e", "trap - EXIT"]
        return lines

    def _resources(self) -> dict[str, Any]:
        spec = self._spec
        keys = {"cores": spec.cores, "memory": spec.memory or self.setting("memory"), "walltime": _walltime(spec)}
        if not keys["memory"]:
            keys["memory"] = "1GB"  # which dask-jobqueue needs, and the queue does not see
            if not (self.setting("job_mem") or self.setting("mem")):
                skipped = self.setting("job_directives_skip") or []
                keys["job_directives_skip"] = [*skipped, *_MEMORY_DIRECTIVES.get(spec.queue, [])]
            if spec.queue == "pbs":
                keys["resource_spec"] = self.setting("resource_spec") or f"select=1:ncpus={spec.cores}"
        return keys

    def script(self, name: str, scheduler: str, arguments: Sequence[str | Path]) -> str:
        """Of a job whose worker has this `name`, and these `arguments` beside the user's."""
        import dask

        words = [*map(str, arguments), *(self.setting("worker_extra_args") or [])]
        python = shlex.join(self.keys["python"]) if self.keys.get("python") else None
        ours = {
            "python": "exec " + (python or self.setting("python") or shlex.quote(sys.executable)),
            "processes": 1,
            "worker_command": f"{__package__}.node",
            "log_directory": ".",  # no queue quotes a path as another does
            "job_script_prologue": self._prologue(),
            "worker_extra_args": list(map(shlex.quote, words)),
        }
        if "local_directory" in self.keys:
            ours["local_directory"] = shlex.quote(self.keys["local_directory"])
        keys = {"job_name": "rbdo-sim", "death_timeout": CALL_BACK_SECONDS} | self.keys | self._resources() | ours
        with dask.config.set({f"{self._section}.walltime": None}):  # its own half hour is too short for most solvers
            return str(self.job_class(scheduler, name=name, **keys).job_script())

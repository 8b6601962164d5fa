"""A queue's own commands: submitting, listing and cancelling jobs."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import StudyError

ANSWER_SECONDS = 120  # a busy controller may take a minute
# It cancels the last line of jobs that it has read when the pipe from us closes, however we die.
_WATCHER = """trap '' HUP INT TERM PIPE; while read -r line; do jobs=$line; done; [ -z "$jobs" ] || exec "$@" $jobs"""


class Refused(Exception):
    """With the queue's own words."""


@dataclass(frozen=True)
class _Listing:
    """A command that prints a line for each job, beginning with its number. dask-jobqueue has none."""

    command: str
    column: int  # of the state
    waiting: str  # a regex of states, as is the next
    ended: str


_LISTINGS = {
    "slurm": _Listing("squeue --all --noheader --user {uid} --format '%i %t %r'", 1, "PD|CF|R[DFHQ]", "CG|SE"),
    "pbs": _Listing("qstat", 4, "[QHWT]", "[CEF]"),
    "lsf": _Listing("bjobs -a -w", 2, "PEND|PSUSP|WAIT", "DONE|EXIT"),
    "sge": _Listing("qstat", 4, "h?R?qw?", "[Ed].*"),
}


@dataclass(frozen=True)
class Listed:
    is_waiting: bool
    reason: str  # why, if the queue says


def _environment() -> dict[str, str]:
    """Without the user's own filters, which would hide our jobs."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}


def _output(command: Sequence[str], script: str = "", folder: Path | None = None) -> str:
    """In a session of its own, since Ctrl-C must not come between a submission and the job's number."""
    try:
        done = subprocess.run(
            command,
            input=os.fsencode(script),
            cwd=folder,
            env=_environment(),
            capture_output=True,
            timeout=ANSWER_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Refused(str(error)) from None
    if done.returncode:
        words = (done.stderr + done.stdout).decode(errors="replace").strip()
        raise Refused(words or f"{command[0]} ended with exit status {done.returncode}")
    return done.stdout.decode(errors="replace")


class Queue:
    """`job_class` is dask-jobqueue's. The jobs that it was last told to `answer_for` end with this process."""

    def __init__(self, name: str, job_class: Any) -> None:
        self.name, self._listing, self._number = name, _LISTINGS[name], job_class.job_id_regexp
        self._submit, self._cancel = shlex.split(job_class.submit_command), shlex.split(job_class.cancel_command)
        for program in (self._submit[0], self._cancel[0], self._listing.command.split()[0]):
            if not shutil.which(program):
                raise StudyError(
                    f"cluster: {program} is not on PATH, so this machine cannot use {name}. "
                    "Start the study on a login node, or run it here with --scheduler local."
                )
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER, "sh", *self._cancel],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=_environment(),
            bufsize=0,
            start_new_session=True,
        )

    def submit(self, script: str, folder: Path) -> str:
        """Returns the job's number."""
        answer = _output(self._submit, script, folder)
        # A site may print advice around it.
        found = re.search(r"(?i)\b(?:batch job|your job|job <) ?(?P<job_id>\d+)", answer)
        found = found or re.search(f"(?m)^{self._number}", answer) or re.search(self._number, answer)
        if not found:
            raise Refused(f"{self._submit[0]} gave no job number: {answer.strip()}")
        return found["job_id"]

    def listed(self) -> dict[str, Listed]:
        """The jobs that have not ended, by number."""
        try:
            lines = _output(shlex.split(self._listing.command.format(uid=os.getuid()))).splitlines()
        except Refused as refusal:
            if re.fullmatch(r"No (unfinished )?job found", str(refusal)):  # LSF
                return {}
            raise
        jobs, column = {}, self._listing.column
        for words in (words for words in map(str.split, lines) if len(words) > column):
            number, state = re.match(r"\d+", words[0]), words[column]
            if number and not re.fullmatch(self._listing.ended, state):
                reason = " ".join(words[2:]) if self.name == "slurm" and words[2:] != ["None"] else ""
                jobs[number[0]] = Listed(bool(re.fullmatch(self._listing.waiting, state)), reason)
        return jobs

    def cancel(self, numbers: Collection[str]) -> None:
        """Some queues complain of a job that has already ended."""
        try:
            _output([*self._cancel, *numbers])
        except Refused:
            if self.listed().keys() & numbers:
                raise

    def answer_for(self, numbers: Collection[str]) -> None:
        assert self._watcher.stdin
        with contextlib.suppress(OSError):
            self._watcher.stdin.write(" ".join(numbers).encode() + b"\n")

    def close(self) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._watcher.communicate(timeout=1)

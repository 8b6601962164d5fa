"""A model that is a Python function."""

import functools
import inspect
import math
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ..decks.assets import Asset, require_unchanged
from ..digests import digest
from ..errors import RunFailed, SetupError, suggest
from ..running.process import Limits, Stop
from ..running.worker import Worker
from .base import Former, Job, Model, Outcome, judged, with_files
from .callables import LiveFunction
from .loading import NamedFunction

Target = NamedFunction | Callable[..., Any]


def call(target: Target, *arguments: Any, **keywords: Any) -> Mapping[str, Any]:
    """The dict that a user's function returns. Whatever it raises is a failed run, told in one line."""
    function = target.load() if isinstance(target, NamedFunction) else target
    try:
        returned = function(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise RunFailed(f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})") from None
    if not isinstance(returned, Mapping):
        raise RunFailed(f"the function must return a dict of responses, not {type(returned).__name__}")
    return returned


def numbers_in(returned: Mapping[str, Any]) -> dict[str, float]:
    """Each value as a float; NaN where it is no single real number."""

    def number(value: Any) -> float:
        try:
            return math.nan if np.iscomplexobj(value) else float(np.asarray(value).item())
        except (TypeError, ValueError, OverflowError):
            return math.nan

    return {str(name): number(value) for name, value in returned.items()}


def _answer(target: Target, keywords: dict[str, Any] | None) -> dict[str, float] | str:
    """The responses, or why there are none. Without keywords it only loads the function."""
    try:
        if keywords is None and isinstance(target, NamedFunction):
            target.load()
        return {} if keywords is None else numbers_in(call(target, **keywords))
    except (RunFailed, SetupError) as error:
        return str(error)


class FunctionModel(Model):
    """Called by the names of its parameters, which may be variables or constants."""

    def __init__(
        self,
        target: NamedFunction | LiveFunction,
        variables: Collection[str],
        constants: Mapping[str, float],
        whole: Collection[str],
        vectorized: bool,
        timeout: float | None,
        files: Mapping[str, Path],
        versioned: bool,
    ) -> None:
        """`files` are the data that it reads. If it is `versioned`, the user answers for what we cannot fingerprint."""
        self._whole, self.vectorized, self.timeout = set(whole), vectorized, timeout
        self._live = target if isinstance(target, LiveFunction) else None
        self._target: Target = target.function if isinstance(target, LiveFunction) else target
        self.label = target.reference
        names = self._parameters(target.load(), [*variables, *constants])
        self.inputs = tuple(name for name in names if name in variables)
        self._constants = {name: constants[name] for name in names if name in constants}
        data = {name: Asset.of(path) for name, path in files.items()}
        self._watched = [*target.watched, *data.values()]
        self._fingerprint(target, data, versioned)
        self._pickled: bytes | None = None
        self._remote, self._sent = False, self._target
        self._idle: list[Worker] | None = []

    def _fingerprint(self, target: NamedFunction | LiveFunction, data: Mapping[str, Asset], versioned: bool) -> None:
        name = self.label.rpartition(":")[2] if isinstance(target, NamedFunction) else ""
        shared = {"name": name, "constants": digest(sorted(self._constants.items()))}
        files = {name: asset.digest for name, asset in data.items()}
        if target.opaque and not versioned:
            self.cautions = [
                f"Runs of {self.label} are not stored, because it uses {', '.join(target.opaque[:3])}, which cannot be "
                "fingerprinted. Give the model a version to store them."
            ]
            return
        self.parts = with_files(target.parts | shared, files)
        former = target.former()
        if former:
            listed = {asset.path.resolve() for asset in data.values()}
            unseen = tuple(path for path in former.unseen if path not in listed)
            self.former = replace(former, parts=former.parts | shared | files, unseen=unseen)
        elif versioned:
            self.former = Former(shared | {"name": self.label} | files)
        self.cautions = [] if versioned else target.cautions(asset.path for asset in data.values())

    def __getstate__(self) -> dict[str, Any]:
        # On another machine nobody would close an idle worker.
        return vars(self) | {"_idle": None, "_live": None, "_target": self._sent}

    def _parameters(self, function: Callable[..., Any], known: list[str]) -> list[str]:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise SetupError(f"cannot tell the parameters of {self.label}: wrap it in a plain function") from None
        for p in parameters:
            if p.kind == p.POSITIONAL_ONLY and p.default is p.empty:
                raise SetupError(f"the parameter {p.name!r} of {self.label} must accept a keyword")
            if p.name not in known and p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                raise SetupError(f"{self.label} takes {p.name!r}, no variable or constant.{suggest(p.name, known)}")
        if any(p.kind == p.VAR_KEYWORD for p in parameters):
            return known
        return [p.name for p in parameters if p.name in known]

    def begin(self, jobs: int, keep: bool, remote: bool, direct: bool) -> Callable[[], None]:
        """A callable stays in this process, where its side effects are expected, unless it must be timed or spread."""
        self._pickled, self._remote, self._sent = None, remote, self._target
        isolated = bool(self.timeout) or (not direct and (jobs > 1 or self._live is None))
        if isolated or remote:
            try:
                self._sent, imported = self._live.for_another_process() if self._live else (self._target, [])
                self._pickled = cloudpickle.dumps(functools.partial(_answer, self._sent)) if isolated else None
                self._watched += imported
            except Exception as error:
                if self.timeout or remote:
                    raise SetupError(f"{self.label} cannot be sent to another process: {error}") from None
        return self._close

    def _close(self) -> None:
        while self._idle:
            self._idle.pop().close()
        if self._live and self.parts is not None:
            self._live.remember_state()

    def evaluate(self, columns: Mapping[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        with np.errstate(all="ignore"):  # copies, because a function may well write `x *= 2`
            returned = call(self._target, **self._constants, **{k: v.copy() for k, v in columns.items()})
        require_unchanged(self._watched, self._remote)
        return dict(returned)

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        point: dict[str, Any] = {k: int(v) if k in self._whole else v for k, v in job.inputs.items()}
        keywords = self._constants | ({k: np.array([v]) for k, v in point.items()} if self.vectorized else point)
        try:
            answer = (
                self._ask_worker(self._pickled, keywords, stop) if self._pickled else _answer(self._target, keywords)
            )
        except TimeoutError:
            return Outcome(error=f"no answer within the timeout of {self.timeout:g} s", timed_out=True)
        except RunFailed as error:
            answer = str(error)
        require_unchanged(self._watched, self._remote)
        return Outcome(error=answer) if isinstance(answer, str) else Outcome(*judged(answer, required))

    def _ask_worker(self, pickled: bytes, keywords: dict[str, Any], stop: Stop) -> dict[str, float] | str:
        try:
            worker, fresh = (self._idle or []).pop(), False
        except IndexError:
            worker, fresh = Worker(pickled), True
        try:
            if fresh:  # imports are not charged to the timeout
                worker.ask(None, Limits(None, stop))
            answer: dict[str, float] | str = worker.ask(keywords, Limits.after(self.timeout, stop))
        except BaseException:
            worker.close()
            raise
        if self._idle is None:
            worker.close()
        else:
            self._idle.append(worker)
        return answer

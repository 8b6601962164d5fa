"""A model that is a Python function."""

import functools
import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from .. import rows
from ..decks.assets import Asset, require_unchanged
from ..digests import digest
from ..errors import RunFailed, SetupError
from ..running.process import Limits, Stop
from ..running.worker import Worker
from ..values import Value, size_of
from .base import Former, Job, Model, Outcome, each_number, judged, with_files
from .callables import LiveFunction
from .choices import View, with_rows
from .gradients import Gradients, gradients_in
from .loading import NamedFunction
from .returned import UNNAMED, named, unmasked, unwrapped, values_in, without_gradients
from .scope import Scope

T = TypeVar("T")
Target = NamedFunction | Callable[..., Any]


def call(target: Target, /, *arguments: Any, **keywords: Any) -> Any:
    """What a user's function returns. Whatever it raises is a failed run, told in one line."""
    function = target.load() if isinstance(target, NamedFunction) else target
    try:
        return function(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)  # a misspelt column is reported at the user's own line
        frame = next(one for one in reversed(frames) if one.filename != rows.__file__)
        raise RunFailed(f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})") from None


Answer = tuple[dict[str, Value | str], Gradients | None] | str  # the responses and gradients, or why there are none


def _answer(target: Target, vectorized: bool, with_gradients: bool, keywords: dict[str, Any] | None) -> Answer:
    """Without keywords it only loads the function."""
    try:
        if keywords is None and isinstance(target, NamedFunction):
            target.load()
        if keywords is None:
            return {}, None
        returned, gradients = without_gradients(call(target, **keywords), with_gradients)
        values = values_in(named(returned), vectorized)
        return values, gradients_in(gradients, UNNAMED in values) if with_gradients else None
    except (RunFailed, SetupError) as error:
        return str(error)


class FunctionModel(Model):
    """Called by the names of its parameters."""

    def __init__(
        self,
        target: NamedFunction | LiveFunction,
        scope: Scope,
        responses: Sequence[str],
        unnamed: str | None,
        vectorized: bool,
        timeout: float | None,
        files: Mapping[str, Path],
        versioned: bool,
    ) -> None:
        """`files` are the data that it reads. If it is `versioned`, the user answers for what we cannot fingerprint."""
        self._whole, self.vectorized, self.timeout = set(scope.whole), vectorized, timeout
        self.responses, self.unnamed = tuple(responses) or None, unnamed
        self._live = target if isinstance(target, LiveFunction) else None
        self._target: Target = target.function if isinstance(target, LiveFunction) else target
        self.label = target.reference
        names, self.defaults = self._parameters(target.load(), scope)
        self.views = tuple(View(scope.choices[name], None) for name in names if name in scope.choices)
        self.inputs, self.constants = scope.inputs_among(names, self.views), scope.constants_among(names)
        data = {name: Asset.of(path) for name, path in files.items()}
        self._watched = [*target.watched, *data.values()]
        self._fingerprint(target, data, versioned)
        self._pickled: bytes | None = None
        self._remote, self._sent = False, self._target
        self._idle: list[Worker] | None = []

    def _fingerprint(self, target: NamedFunction | LiveFunction, data: Mapping[str, Asset], versioned: bool) -> None:
        name = self.label.rpartition(":")[2] if isinstance(target, NamedFunction) else ""
        shared = {"name": name, "constants": digest(sorted(self.constants.items()))}
        files = {name: asset.digest for name, asset in data.items()}
        self.checksums = (target.checksums if isinstance(target, NamedFunction) else {}) | files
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

    def _parameters(self, function: Callable[..., Any], scope: Scope) -> tuple[list[str], tuple[str, ...]]:
        """The names that it is given, and those that are left to their defaults."""
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise SetupError(f"cannot tell the parameters of {self.label}: wrap it in a plain function") from None
        names, defaults, known = list[str](), list[str](), set(scope.known)
        for p in (p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)):
            if p.kind == p.POSITIONAL_ONLY and p.default is p.empty:
                raise SetupError(f"the parameter {p.name!r} of {self.label} must accept a keyword")
            if p.default is p.empty:
                scope.require(p.name, f"{self.label} takes")
            (names if p.default is p.empty or p.name in known else defaults).append(p.name)
        if any(p.kind == p.VAR_KEYWORD for p in parameters):
            names = list(dict.fromkeys([*scope.variables, *scope.choices, *scope.constants, *names]))
        return names, tuple(defaults)

    def begin(self, jobs: int, keep: bool, remote: bool, direct: bool) -> Callable[[], None]:
        """A callable stays in this process, where its side effects are expected, unless it must be timed or spread."""
        self._pickled, self._remote, self._sent = None, remote, self._target
        isolated = bool(self.timeout) or (not direct and (jobs > 1 or remote or self._live is None))
        if isolated or remote:
            try:
                self._sent, imported = self._live.for_another_process() if self._live else (self._target, [])
                answer = functools.partial(_answer, self._sent, self.vectorized, self.gives_gradients)
                self._pickled = cloudpickle.dumps(answer) if isolated else None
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

    def _constant_arguments(self) -> dict[str, Any]:
        return {name: np.array(value) if isinstance(value, tuple) else value for name, value in self.constants.items()}

    def _with_name(self, returned: Mapping[str, T], required: tuple[str, ...]) -> dict[str, T]:
        if UNNAMED not in returned:
            return dict(returned)
        if self.unnamed is None and set(required) - {"value"}:
            raise RunFailed(f"it returned one value without a name, and the study uses {', '.join(required)}")
        return {self.unnamed or "value": returned[UNNAMED]}

    def _call_on(self, columns: Mapping[str, Any]) -> tuple[Mapping[str, Any], Any]:
        with np.errstate(all="ignore"):  # copies, because a function may well write `x *= 2`
            arguments = with_rows({name: column.copy() for name, column in columns.items()}, self.views)
            returned = call(self._target, **self._constant_arguments(), **arguments)
        require_unchanged(self._watched, self._remote)
        responses, gradients = without_gradients(returned, self.gives_gradients)
        return {name: unmasked(value) for name, value in named(responses).items()}, gradients

    def evaluate(self, columns: Mapping[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        return self._with_name(self._call_on(columns)[0], required)

    def evaluate_with_gradients(
        self, columns: Mapping[str, Any], required: tuple[str, ...]
    ) -> tuple[dict[str, Any], Gradients]:
        responses, gradients = self._call_on(columns)
        return self._with_name(responses, required), gradients_in(gradients, UNNAMED in responses)

    def _argument(self, name: str, value: Value) -> Any:
        value = each_number(int, value) if name in self._whole else value
        if self.vectorized:
            return np.array([value])
        return np.array(value) if isinstance(value, list) else value

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        arguments = {name: self._argument(name, value) for name, value in job.inputs.items()}
        keywords = self._constant_arguments() | with_rows(arguments, self.views)
        try:
            if self._pickled:
                answer = self._ask_worker(self._pickled, keywords, stop)
            else:
                answer = _answer(self._target, self.vectorized, self.gives_gradients, keywords)
            outcome = self._outcome(job, answer, required)
        except TimeoutError:
            return Outcome(error=f"no answer within the timeout of {self.timeout:g} s", timed_out=True)
        except RunFailed as error:
            outcome = Outcome(error=str(error))
        require_unchanged(self._watched, self._remote)
        return outcome

    def _outcome(self, job: Job, answer: Answer, required: tuple[str, ...]) -> Outcome:
        """An array of one element is a number, unless the function was given such an array."""
        if isinstance(answer, str):
            return Outcome(error=answer)
        values, gradients = answer
        if 1 not in (*map(size_of, job.inputs.values()), *map(size_of, self.constants.values())):
            values = unwrapped(values)
        responses, error = judged(self._with_name(values, required), required)
        return Outcome(responses, error, notes={UNNAMED: ()} if UNNAMED in values else {}, gradients=gradients)

    def _ask_worker(self, pickled: bytes, keywords: dict[str, Any], stop: Stop) -> Answer:
        try:
            worker, fresh = (self._idle or []).pop(), False
        except IndexError:
            worker, fresh = Worker(pickled), True
        try:
            if fresh:  # imports are not charged to the timeout
                worker.ask(None, Limits(None, stop))
            answer: Answer = worker.ask(keywords, Limits.after(self.timeout, stop))
        except BaseException:
            worker.close()
            raise
        if self._idle is None:
            worker.close()
        else:
            self._idle.append(worker)
        return answer

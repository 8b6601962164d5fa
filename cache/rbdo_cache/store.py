"""Reading and writing runs."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from . import spill
from .claims import Claims
from .schema import Busy, CacheError, NoLocks, connect, translated, writing

T = TypeVar("T")
PATIENCE_SECONDS = 2.0  # other studies hold the lock for milliseconds; longer means a viewer
LONGEST_WAIT_MINUTES = 30  # to compact a large cache on a slow disk takes a few
_COLUMNS = "key, inputs, responses, status, error, duration, reading, directory, id, notes"
_UNLOCKING = (
    "Close it there. If no program has it open, a file server has kept the lock of a machine that crashed: copy the "
    "cache, with the files that begin with its name, to another folder, and name the copy with --cache."
)
_UPSERT = """
    INSERT INTO runs (model, key, inputs, responses, status, error, duration, reading, directory, notes)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (model, key) DO UPDATE SET
        inputs = excluded.inputs, notes = excluded.notes,
        responses = excluded.responses, status = excluded.status, error = excluded.error,
        duration = excluded.duration, reading = excluded.reading, directory = excluded.directory
    WHERE runs.status != 'ok' OR excluded.status = 'ok'
    RETURNING id"""


@dataclass(frozen=True)
class Run:
    """`status` is ok, failed, outage (a failure that ended a study, to be tried again) or imported."""

    key: str
    inputs: dict[str, float | list[float]]
    responses: dict[str, float | list[float]]
    status: str
    error: str | None = None
    duration: float = 0.0
    reading: str = ""
    directory: str | None = None
    id: int = 0
    notes: dict[str, list[Any]] = field(default_factory=dict)  # by response, what its reading passed over
    output: bytes | None = None  # written with the run, and fetched only through Store.output
    gradients: bytes | None = None  # likewise, through Store.gradients


class Step(NamedTuple):
    """Of a study's record. It follows the step that is named `parent`; with a `model`, it holds points to be run."""

    name: str
    parent: str
    kind: str
    model: int | None
    data: bytes


class Store:
    """One process's connection. A good run is never replaced by a failed one."""

    def __init__(self, path: Path, notify: Callable[[str], None] = lambda _: None, create: bool = True) -> None:
        self.path, self._notify = path, notify
        with translated(path):
            is_missing = not (create or path.is_file())
        if is_missing:
            raise CacheError(f"There is no cache at {path}. Run a study first, or name one with --cache.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CacheError(f"Cannot make the folder of the cache {path}: {error.strerror}.") from None
        self._db = self._patiently(lambda: connect(path, PATIENCE_SECONDS))
        self.claims = Claims(path, notify)
        self._spilled: dict[tuple[int, str], Run] = {}
        self._take_in_spilled()

    def close(self) -> None:
        with contextlib.suppress(CacheError):
            if self._spilled:
                self._take_in_spilled()
        self.claims.close()
        self._db.close()

    def _patiently(self, action: Callable[[], T]) -> T:
        deadline = None
        while True:
            try:
                with translated(self.path):
                    return action()
            except NoLocks:
                raise
            except Busy:
                if deadline is None:
                    deadline = time.monotonic() + 60 * LONGEST_WAIT_MINUTES
                    self._notify(f"Waiting for another program to release its lock on {self.path}. {_UNLOCKING}")
                elif time.monotonic() > deadline:
                    raise CacheError(
                        f"{self.path} has been locked for {LONGEST_WAIT_MINUTES} minutes. {_UNLOCKING}"
                    ) from None
                time.sleep(0.05)

    def query(self, sql: str, *parameters: Any) -> list[Any]:
        return self._patiently(lambda: self._db.conn.execute(sql, parameters).fetchall())

    def change(self, *statements: tuple[str, Sequence[Any]]) -> int:
        """Run statements in one transaction, and return how many rows the last one touched."""

        def attempt() -> int:
            with writing(self._db):
                return [self._db.conn.execute(sql, parameters).rowcount for sql, parameters in statements][-1]

        return self._patiently(attempt)

    def find_model(self, fingerprint: str) -> int | None:
        rows = self.query("SELECT id FROM models WHERE fingerprint = ?", fingerprint)
        return int(rows[0][0]) if rows else None

    def add_model(self, fingerprint: str, label: str, parts: Mapping[str, str]) -> int:
        if (model := self.find_model(fingerprint)) is not None:
            return model
        sql = "INSERT OR IGNORE INTO models (fingerprint, label, parts, format) VALUES (?, ?, ?, 2)"
        self.change((sql, (fingerprint, label, json.dumps(parts))))
        return self.add_model(fingerprint, label, parts)

    def format_1_model(self, fingerprint: str) -> tuple[int, float] | None:
        """A model that no later release has taken over, and when it was first stored, in seconds since 1970."""
        sql = "SELECT id, strftime('%s', created) FROM models WHERE fingerprint = ? AND format = 1"
        return next(((int(model), float(created)) for model, created in self.query(sql, fingerprint)), None)

    def take_over(self, model: int, fingerprint: str, parts: Mapping[str, str]) -> None:
        """Give a model of format 1, with all its runs, the fingerprint that it has now."""
        sql = "UPDATE OR IGNORE models SET fingerprint = ?, parts = ?, format = 2 WHERE id = ? AND format = 1"
        self.change((sql, (fingerprint, json.dumps(parts), model)))

    def amend(self, runs: Sequence[Run]) -> None:
        """Replace what was read from stored runs. Unlike `put`, it lets a good run turn out to have failed."""
        sql = "UPDATE runs SET responses = ?, status = ?, error = ?, reading = ?, notes = ? WHERE id = ?"
        rows = [(json.dumps(r.responses), r.status, r.error, r.reading, json.dumps(r.notes), r.id) for r in runs]
        if rows:
            self.change(*((sql, row) for row in rows))

    def earlier_parts(self, label: str) -> dict[str, str] | None:
        """The parts of the latest model of this name that has runs."""
        sql = "SELECT parts FROM models WHERE label = ? AND EXISTS (SELECT 1 FROM runs WHERE model = models.id)"
        rows = self.query(sql + " ORDER BY id DESC LIMIT 1", label)
        return dict(self._json(rows[0][0])) if rows else None

    def _json(self, text: str) -> Any:
        try:
            return json.loads(text)
        except (TypeError, ValueError):
            raise CacheError(f"The cache {self.path} holds a damaged row. Restore it, or name another.") from None

    def select(self, condition: str, *parameters: Any) -> list[Run]:
        rows = self.query(f"SELECT {_COLUMNS} FROM runs WHERE {condition}", *parameters)
        return [self._run(*row) for row in rows]

    def _run(self, key: str, inputs: str, responses: str, *rest: Any) -> Run:
        *plain, notes = rest
        return Run(key, self._json(inputs), self._json(responses), *plain, notes=self._json(notes))  # type: ignore[misc]

    def get(self, model: int, keys: Sequence[str]) -> dict[str, Run]:
        found = self.select("model = ? AND key IN (SELECT value FROM json_each(?))", model, json.dumps(list(keys)))
        spilled = {key: self._spilled[model, key] for key in keys if (model, key) in self._spilled}
        return {run.key: run for run in found} | spilled

    def output(self, run: Run) -> bytes | None:
        rows = self.query("SELECT data FROM outputs WHERE run = ?", run.id)
        return run.output or (rows[0][0] if rows else None)

    def gradients(self, model: int, key: str) -> bytes | None:
        if (model, key) in self._spilled and self._spilled[model, key].gradients:
            return self._spilled[model, key].gradients
        rows = self.query("SELECT data FROM gradients JOIN runs ON run = id WHERE model = ? AND key = ?", model, key)
        return rows[0][0] if rows else None

    def put(self, model: int, runs: Sequence[Run]) -> None:
        """Commit runs. If the database will not take them they wait in side files, so none is lost."""
        try:
            self._write([(model, run) for run in runs])
        except CacheError as error:
            try:
                for run in runs:
                    spill.write(self.path, vars(run) | {"model": model})
            except OSError:
                raise error from None
            if not isinstance(error, Busy):
                raise
            if not self._spilled:
                held = f"Another program holds a lock on {self.path}. Runs wait beside it until it lets go."
                self._notify(f"{error} Runs wait beside it." if isinstance(error, NoLocks) else held)
                self._db.conn.execute("PRAGMA busy_timeout = 10")
            self._spilled |= {(model, run.key): run for run in runs}
        else:
            if self._spilled:
                self._take_in_spilled()

    def _write(self, runs: Sequence[tuple[int, Run]]) -> None:
        with translated(self.path), writing(self._db):
            for model, run in runs:
                values = json.dumps(run.inputs), json.dumps(run.responses), run.status, run.error, run.duration
                read = run.reading, run.directory, json.dumps(run.notes)
                row = self._db.conn.execute(_UPSERT, (model, run.key, *values, *read)).fetchone()
                for table, data in (("outputs", run.output), ("gradients", run.gradients)) if row else ():
                    if data:
                        self._db.conn.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", (row[0], data))
                    elif not run.id:  # a new execution: what an earlier one gave is not its own
                        self._db.conn.execute(f"DELETE FROM {table} WHERE run = ?", row)

    def _take_in_spilled(self) -> None:
        found = [(file, record.pop("model"), Run(**record)) for file, record in spill.read(self.path)]
        self._spilled = {(model, run.key): run for _, model, run in found}
        if found:
            with contextlib.suppress(Busy):
                self._write([(model, run) for _, model, run in found])
                for file, _, _ in found:
                    file.unlink(missing_ok=True)
                self._spilled = {}
                self._db.conn.execute(f"PRAGMA busy_timeout = {int(1000 * PATIENCE_SECONDS)}")

    def relabel(self, model: int, keys: Sequence[str], old: str, new: str) -> None:
        """Change the status of those of the runs that have the old one."""
        self.put(model, [replace(run, status=new) for run in self.get(model, keys).values() if run.status == old])

    def starting_set(self, study: str, former: str, model: int, limit: int) -> list[Run]:
        """The newest `limit` usable runs that the model had when this study first ran, for ever after.

        `former` is the study's fingerprint in format 1.
        """
        sql = "SELECT starting_set FROM studies WHERE fingerprint = ?"
        if self.query(sql + " AND model = ?", former, model):
            study = former
        if not self.query(sql, study):
            newest = "SELECT id FROM runs WHERE model = ?2 AND status IN ('ok', 'imported') ORDER BY id DESC LIMIT ?3"
            record = f"INSERT OR IGNORE INTO studies SELECT ?1, ?2, json_group_array(id) FROM ({newest})"
            self.change((record, (study, model, limit)))
        return self.select("id IN (SELECT value FROM json_each(?)) ORDER BY id", self.query(sql, study)[0][0])

    def steps(self, study: str) -> list[Step]:
        """The oldest first."""
        sql = "SELECT name, parent, kind, model, data FROM steps WHERE study = ? ORDER BY rowid"
        return [Step(*row) for row in self.query(sql, study)]

    def add_steps(self, study: str, steps: Sequence[Step]) -> bool:
        """False if the file is locked. No study waits for the sake of its record."""
        try:
            with translated(self.path), writing(self._db):
                rows = [(study, *step) for step in steps]
                self._db.conn.executemany("INSERT OR IGNORE INTO steps VALUES (?, ?, ?, ?, ?, ?)", rows)
        except Busy:
            return False
        return True

    def every_run(self, model: int) -> Iterator[Run]:
        """In pages, so that no lock is held for long."""
        last = 0
        while page := self.select("id > ? AND +model = ? ORDER BY id LIMIT 5000", last, model):
            yield from page
            last = page[-1].id

    def compact(self) -> None:
        self.query("VACUUM")

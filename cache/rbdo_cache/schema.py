"""The tables, their migrations, and opening a file without harming it."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from sqlite_utils import Database, Migrations

from . import disk

OLDEST_SQLITE = (3, 35)  # for RETURNING
APPLICATION_ID = 0x5242444F  # "RBDO"
VERSION = 4  # the number of migrations below; a released one is never edited

migrations = Migrations("rbdo-cache")


class CacheError(Exception):
    """The cache file cannot be used. It has been left as it was."""


class Busy(CacheError):
    """Another process holds a lock on the file."""


class NoLocks(Busy):
    """The file system gives no locks, so waiting is of no use."""


@migrations()
def format_1(db: Database) -> None:
    for statement in (
        """CREATE TABLE models (
            id INTEGER PRIMARY KEY, fingerprint TEXT NOT NULL UNIQUE, label TEXT NOT NULL,
            parts TEXT NOT NULL, created TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP)""",
        """CREATE TABLE runs (
            id INTEGER PRIMARY KEY AUTOINCREMENT, model INTEGER NOT NULL REFERENCES models(id), key TEXT NOT NULL,
            inputs TEXT NOT NULL, responses TEXT NOT NULL, status TEXT NOT NULL, error TEXT, duration REAL NOT NULL,
            reading TEXT NOT NULL, directory TEXT, created TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP,
            UNIQUE (model, key))""",
        "CREATE TABLE outputs (run INTEGER PRIMARY KEY REFERENCES runs(id), data BLOB NOT NULL)",
        """CREATE TABLE studies (
            fingerprint TEXT PRIMARY KEY, model INTEGER NOT NULL REFERENCES models(id), starting_set TEXT NOT NULL)""",
    ):
        db.execute(statement)


@migrations()
def format_2(db: Database) -> None:
    """Fingerprints see more, so a model's row says which kind it has. Runs keep what their reading passed over."""
    for statement in (
        "ALTER TABLE models ADD COLUMN format INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE runs ADD COLUMN notes TEXT NOT NULL DEFAULT '{}'",
    ):
        db.execute(statement)


@migrations()
def format_3(db: Database) -> None:
    """A run may have the model's own gradients. They stand apart, being far larger than its responses."""
    db.execute("CREATE TABLE gradients (run INTEGER PRIMARY KEY REFERENCES runs(id), data BLOB NOT NULL)")


@migrations()
def format_4(db: Database) -> None:
    """Each study's record of what it asked for and decided, and each model's last run from before there were such."""
    for statement in (
        """CREATE TABLE steps (
            study TEXT NOT NULL, name TEXT NOT NULL, parent TEXT NOT NULL, kind TEXT NOT NULL,
            model INTEGER REFERENCES models(id), data BLOB NOT NULL, UNIQUE (study, name))""",
        "ALTER TABLE models ADD COLUMN last_unrecorded INTEGER NOT NULL DEFAULT 0",
        "UPDATE models SET last_unrecorded = (SELECT coalesce(max(id), 0) FROM runs WHERE model = models.id)",
    ):
        db.execute(statement)


@contextlib.contextmanager
def translated(path: Path) -> Iterator[None]:
    """SQLite's errors, in words that name the file and the mend."""
    try:
        yield
    except OSError as error:
        raise CacheError(f"Cannot use the cache {path}: {error.strerror}. {disk.mend_for_io(path)}") from None
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_BUSY", "SQLITE_IOERR", "SQLITE_PERM")) and (why := disk.refusal_of_locks(path)):
            raise NoLocks(
                f"Cannot use the cache {path}: its file system gives no locks ({why}), and SQLite needs them. NFS "
                f"needs its lock service, and Lustre the mount option flock. Have that mended, or {disk.LOCAL_DISK}."
            ) from None
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise Busy(f"{path} is locked by another program. Close it there.") from None
        if name.startswith("SQLITE_FULL"):
            mend = disk.FULL
        elif name.startswith("SQLITE_IOERR"):
            mend = disk.mend_for_io(path)
        elif name.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
            mend = "It is damaged or no cache, and was left untouched. Restore it, or name another with --cache."
        else:
            mend = disk.known_mend(path) or "Check the path and its permissions, or name another file with --cache."
        raise CacheError(f"Cannot use the cache {path}: {error}. {mend}") from None


@contextlib.contextmanager
def writing(db: Database) -> Iterator[None]:
    """An immediate transaction: a deferred one that reads first cannot wait for another writer."""
    db.conn.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.conn.execute("COMMIT")
    except BaseException:
        if db.conn.in_transaction:
            db.conn.execute("ROLLBACK")
        raise


def require_sqlite() -> None:
    """An older one would open the cache, and fail only at the first run that it is to store."""
    lack = None
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        lack = "is too old"
    else:
        try:
            with contextlib.closing(sqlite3.connect(":memory:")) as trial:
                trial.execute("SELECT json_group_array(value) FROM json_each('[]')")
        except sqlite3.OperationalError:  # they were optional before 3.38
            lack = "was built without its JSON functions"
    if lack:
        needed = ".".join(map(str, OLDEST_SQLITE))
        raise CacheError(
            f"This Python's SQLite {sqlite3.sqlite_version} {lack}: the cache needs {needed} or later, with JSON. "
            "Install rbdo-sim in a Python that brings its own, such as one from conda-forge or uv."
        )


def _version(db: Database, path: Path) -> int:
    application, version, tables = db.conn.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != APPLICATION_ID and (tables or application):
        raise CacheError(f"{path} is another program's database, and was left untouched. Name another with --cache.")
    if version > VERSION:
        raise CacheError(
            f"{path} has the newer format {version}; this release reads up to {VERSION}. Upgrade rbdo-sim."
        )
    return int(version)


def _migrated(db: Database, path: Path) -> Database:
    """An older file that we may not write to is migrated in memory, and can then only be read."""
    read_only = _version(db, path) > 0 and not os.access(path, os.W_OK)
    if read_only:
        copy = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        db.conn.backup(copy)
        db.close()
        db = Database(copy, execute_plugins=False)
    with writing(db):
        if _version(db, path) < VERSION:
            migrations.apply(db)
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")
    db.execute(f"PRAGMA query_only = {int(read_only)}")
    return db


def connect(path: Path, timeout: float) -> Database:
    """Open the file, set up or migrated under one lock. It keeps a rollback journal: WAL fails on network disks."""
    require_sqlite()
    with translated(path):
        if path.is_file() and 0 < path.stat().st_size < 100:  # SQLite takes the shortest files for empty ones
            raise CacheError(f"{path} is damaged or no cache, and was left untouched. Name another with --cache.")
        db = Database(
            sqlite3.connect(path, timeout=timeout, isolation_level=None, check_same_thread=False), execute_plugins=False
        )
        try:
            if _version(db, path) < VERSION:
                db = _migrated(db, path)
            # Blanking the journal at each commit is as safe as deleting it, and takes half the time.
            db.execute("PRAGMA journal_mode = PERSIST")
            db.execute("PRAGMA journal_size_limit = 1000000")
        except BaseException:
            db.close()
            raise
        return db

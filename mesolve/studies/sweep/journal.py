"""Finished points, kept beside the result until it is complete.

The journal is an SQLite database. Its transactions survive a kill or a full disk, and its lock keeps
a second run out.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mesolve._errors import SchemeError
from mesolve._kernels import Ints
from mesolve.studies.sweep.points import RETRIED, Batch, Row

FORCE_HINT = "Choose another name, or replace it with --force (force=True)."

_TABLES = (
    "sweep (fingerprint TEXT)",
    "variables (name TEXT PRIMARY KEY, about TEXT)",
    "points (point INTEGER PRIMARY KEY, status TEXT, row TEXT)",
    "laws (point INTEGER, part INTEGER, content BLOB, PRIMARY KEY (point, part))",
)
# SQLite holds at most 1e9 bytes in a cell.
_PART_BYTES = 50_000_000


def journal_path(destination: Path) -> Path:
    return destination.with_name(f"{destination.name}.partial")


class Journal:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.is_spent = False

    def add(self, batch: Batch) -> None:
        variables = [(name, json.dumps(about)) for name, about in batch.variables.items()]
        parts = (
            (outcome.point, first, outcome.law[first : first + _PART_BYTES])
            for outcome in batch.outcomes
            if outcome.law
            for first in range(0, len(outcome.law), _PART_BYTES)
        )
        with self._database as database:
            database.executemany("INSERT OR IGNORE INTO variables VALUES (?, ?)", variables)
            database.executemany("INSERT OR REPLACE INTO points VALUES (?, ?, ?)", (o[:3] for o in batch.outcomes))
            database.executemany("INSERT OR REPLACE INTO laws VALUES (?, ?, ?)", parts)

    def is_empty(self) -> bool:
        return self._database.execute("SELECT 1 FROM points LIMIT 1").fetchone() is None

    def missing(self, size: int) -> Ints:
        """The points that are still to be solved."""
        is_missing = np.ones(size, np.bool_)
        for point, status in self._database.execute("SELECT point, status FROM points"):
            is_missing[point] = status in RETRIED
        return np.flatnonzero(is_missing)

    def variables(self) -> dict[str, dict[str, Any]]:
        return {name: json.loads(about) for name, about in self._database.execute("SELECT * FROM variables")}

    def rows(self) -> Iterator[tuple[int, Row]]:
        for point, row in self._database.execute("SELECT point, row FROM points ORDER BY point"):
            yield point, json.loads(row)

    def law(self, point: int) -> bytes:
        """Empty if the point has no distribution."""
        parts = self._database.execute("SELECT content FROM laws WHERE point = ? ORDER BY part", (point,))
        return b"".join(content for (content,) in parts)


@contextmanager
def opened_journal(destination: Path | None, fingerprint: str, force: bool) -> Iterator[Journal]:
    """The journal for `destination`, or a temporary one. It is deleted afterwards if it is empty or spent."""
    path = journal_path(destination) if destination else None
    is_disposable = False
    try:
        with closing(_connect(path, fingerprint, force)) as database:
            journal = Journal(database)
            try:
                yield journal
            finally:
                is_disposable = journal.is_spent or journal.is_empty()
    except sqlite3.Error as error:
        raise _explained(error, path) from error
    finally:
        if path and is_disposable:
            path.unlink(missing_ok=True)


def _connect(path: Path | None, fingerprint: str, force: bool) -> sqlite3.Connection:
    database = sqlite3.connect(path or "", timeout=1)
    try:
        if _claim(database, fingerprint):
            return database
    except BaseException:
        database.close()
        raise
    database.close()
    if not (force and path):
        raise SchemeError(f"{path} holds the unfinished work of a different sweep, or is damaged. {FORCE_HINT}")
    path.unlink()
    return _connect(path, fingerprint, False)


def _claim(database: sqlite3.Connection, fingerprint: str) -> bool:
    """Lock the database until it is closed. True if it is new, or belongs to this sweep."""
    try:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        with database:
            database.execute("BEGIN EXCLUSIVE")
            tables = database.execute("SELECT name FROM sqlite_master").fetchall()
            if tables:
                return ("sweep",) in tables and database.execute("SELECT * FROM sweep").fetchall() == [(fingerprint,)]
            for table in _TABLES:
                database.execute(f"CREATE TABLE {table}")
            database.execute("INSERT INTO sweep VALUES (?)", (fingerprint,))
        return True
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            return False
        raise


def _explained(error: sqlite3.Error, path: Path | None) -> SchemeError:
    code = getattr(error, "sqlite_errorname", "")
    if code == "SQLITE_BUSY":
        return SchemeError(f"another sweep is writing {path}. Wait for it, or choose another name.")
    if code == "SQLITE_CORRUPT":
        return SchemeError(f"{path} is damaged. Delete it, and run the sweep again.")
    if path is None:
        return SchemeError(f"cannot write to the temporary folder: {error}. Is the disk full?")
    return SchemeError(
        f"cannot write {path}: {error}. Is the disk full? Finished points are kept: run the sweep again for the rest."
    )

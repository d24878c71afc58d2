"""What the benchmarks share: options, scratch databases, timing, and tables of results."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import psycopg
from psycopg.rows import TupleRow

WORKLOADS = Path(__file__).resolve().parent / "workloads"
RULE_SET = "bench"

Connection = psycopg.Connection[TupleRow]


@dataclass
class Options:
    rows: int
    seed: int
    repeat: int
    seconds: int
    time_limit: float
    clingo: bool
    baselines: bool
    outside: Path


@dataclass
class Result:
    """One line of a table. It is filled as the work goes, so a failure keeps what came before."""

    name: str
    samples: dict[str, list[float]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    timed_out: list[str] = field(default_factory=list)
    error: str | None = None

    def add(self, key: str, sample: float) -> None:
        self.samples.setdefault(key, []).append(sample)

    def alternate(self, contenders: dict[str, Callable[[], float]], rounds: int) -> None:
        """Takes turns after a warm-up, so that a drift of the machine's speed hits all alike."""
        for contender in contenders.values():
            contender()
        for _ in range(rounds):
            for key, contender in contenders.items():
                self.add(key, contender())

    def ms(self, key: str, digits: int = 1) -> str:
        if key not in self.samples:
            return ""
        return f"{'>' * (key in self.timed_out)}{median(self.samples[key]) * 1000:,.{digits}f}"

    def ratio(self, top: str, bottom: str) -> str:
        if top not in self.samples or bottom not in self.samples:
            return ""
        ratio = median(self.samples[top]) / median(self.samples[bottom])
        return f"{'<' * (bottom in self.timed_out)}{ratio:.2f}"

    def check(self) -> str:
        return "FAILED" if self.error else self.notes.get("check", "ok")

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        try:
            yield
        except (CheckError, psycopg.Error, subprocess.CalledProcessError) as error:
            self.error = str(error)
            print(f"{self.name}: {error}", file=sys.stderr)


class CheckError(Exception):
    """A contender gave a wrong answer."""


def expect(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise CheckError(f"{what}: got {actual}, expected {expected}")


def connect(database: str | None = None, time_limit: float = 0) -> Connection:
    db = psycopg.connect(dbname=database, autocommit=True, prepare_threshold=None)
    db.execute(f"SET statement_timeout = {round(time_limit * 1000)}")
    return db


def scalar(db: Connection, query: str, *arguments: object) -> Any:
    return db.execute(query, arguments or None).fetchall()[0][0]


def timed(db: Connection, query: str, *arguments: object) -> tuple[float, psycopg.Cursor[TupleRow]]:
    """Seconds until the whole result has arrived, not counting its conversion to Python."""
    start = time.perf_counter()
    cursor = db.execute(query, arguments or None)
    return time.perf_counter() - start, cursor


@contextmanager
def scratch_database(label: str, template: str = "template0") -> Iterator[str]:
    name = f"aic_bench_{os.getpid()}_{label}"
    with connect() as admin:
        admin.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
    try:
        yield name
    finally:
        with connect() as admin:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def psql(database: str, script: Path, *options: str) -> None:
    """Runs a script from its own folder."""
    command = ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-d", database, *options]
    subprocess.run([*command, "-f", script.name], cwd=script.parent, stdout=sys.stderr, check=True)


def load(database: str, setup: Path, rows: int, seed: int) -> list[str]:
    """Makes the tables, leaves no maintenance to start during a measurement, and names them."""
    psql(database, setup, "-v", f"rows={rows}", "-v", f"seed={seed}")
    with connect(database) as db:
        plain = "SELECT relname FROM pg_class WHERE relkind = 'r' AND oid >= 16384"
        tables = [name for (name,) in db.execute(plain + " AND relpersistence <> 't'")]
        for table in tables:
            db.execute(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
        db.execute("VACUUM (FREEZE, ANALYZE)")
        db.execute("CHECKPOINT")
    return tables


def define_rules(db: Connection, rules: Path) -> None:
    db.execute("CREATE EXTENSION pg_aic")
    db.execute("SELECT aic_define(%s, %s)", [RULE_SET, rules.read_text()])


def audit(db: Connection) -> int:
    return int(scalar(db, "SELECT sum(violations) FROM aic_audit(%s)", RULE_SET))


def print_table(rows: Sequence[dict[str, str]]) -> None:
    """Prints rows that have the same keys, leaving out columns that are empty throughout."""
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [columns, *([row[key] or "-" for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:]), sep="  ")
    print(flush=True)

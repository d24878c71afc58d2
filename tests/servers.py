"""Throwaway servers, their databases, and connections with short ways to ask them."""

import os
import subprocess
import tempfile
import time
from contextlib import suppress
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, Self

import psycopg
import pytest
from psycopg.rows import TupleRow

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests/fixtures"

# Only what a test or the extension made, not PostgreSQL's catalogs.
B_TREES = """
    SELECT indexrelid FROM pg_index JOIN pg_class c ON c.oid = indexrelid
    WHERE relam = (SELECT oid FROM pg_am WHERE amname = 'btree') AND c.oid >= 16384
      AND relkind = 'i' AND relpersistence <> 't' AND indisvalid"""

Output = subprocess.CompletedProcess[str]


class Connection(psycopg.Connection[TupleRow]):
    """Autocommits, and keeps the server's notices and warnings with their details and hints."""

    notices: list[str]

    def rows(self, sql: str, *arguments: object) -> list[TupleRow]:
        return self.execute(sql, arguments or None).fetchall()

    def column(self, sql: str, *arguments: object) -> list[Any]:
        return [row[0] for row in self.rows(sql, *arguments)]

    def value(self, sql: str, *arguments: object) -> Any:
        [(value,)] = self.rows(sql, *arguments)
        return value

    def fails(self, sqlstate: str, sql: str, *arguments: object) -> psycopg.errors.Diagnostic:
        """Runs a statement that must fail with this SQLSTATE, and returns the error's fields."""
        with pytest.raises(psycopg.Error) as caught:
            self.execute(sql, arguments or None)
        assert caught.value.sqlstate == sqlstate, f"{caught.value.sqlstate}: {caught.value}"
        return caught.value.diag

    def enforce(self, rule_set: str, rules: str, mode: str = "repair", **options: object) -> None:
        """Defines a rule set and enforces it, with further arguments of aic_enforce by name."""
        self.execute("SELECT aic_define(%s, %s)", (rule_set, rules))
        named = "".join(f", {name} => %s" for name in options)
        self.execute(f"SELECT aic_enforce(%s, %s{named})", (rule_set, mode, *options.values()))

    def load_shop(self, mode: str = "repair") -> Self:
        self.execute((FIXTURES / "shop.sql").read_text())
        self.execute("SELECT aic_enforce('shop', %s)", (mode,))
        return self

    def ids(self, tables: str = "customers orders lines") -> list[int]:
        """The ids in these tables, in order."""
        each = (f"SELECT id FROM {table}" for table in tables.split())
        return self.column(" UNION ALL ".join(each) + " ORDER BY 1")

    def memory(self, field: str = "RssAnon") -> int:
        """A figure of this backend's /proc status in KiB, which includes what Rust allocates."""
        status = "SELECT substring(pg_read_file('/proc/self/status') FROM %s)::int"
        return int(self.value(status, field + r":\s*(\d+)"))

    def has_extension(self, name: str) -> bool:
        """Whether the server could create it."""
        return bool(self.rows("SELECT FROM pg_available_extensions WHERE name = %s", name))

    def check_indexes(self) -> None:
        """Fails if amcheck, where the server has it, finds a damaged B-tree."""
        with self.transaction(force_rollback=True):
            # This keeps event triggers quiet.
            self.execute("SET LOCAL session_replication_role = replica")
            if not self.has_extension("amcheck"):
                return
            self.execute("CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog")
            for index in self.column(B_TREES):
                # Any other error comes from an expression that a test indexed.
                with suppress(psycopg.ProgrammingError, psycopg.DataError), self.transaction():
                    self.execute("SELECT bt_index_check(%s::oid, true)", [index])

    def keep_notice(self, notice: psycopg.errors.Diagnostic) -> None:
        parts = [notice.message_primary, notice.message_detail, notice.message_hint]
        self.notices.append("\n".join(filter(None, parts)))


class Server:
    """A cluster of scripts/cluster. Its folder is also its socket's, and so its `host`."""

    def __init__(self) -> None:
        self.host = tempfile.mkdtemp(prefix="pg_aic.")
        self.numbers = count(1)

    def cluster(self, command: str, *arguments: str) -> None:
        subprocess.run([ROOT / "scripts/cluster", command, self.host, *arguments], check=True)

    def start(self, *settings: str) -> Self:
        """Starts it, or starts it again, with settings like `work_mem=1MB`."""
        self.cluster("start", *settings)
        return self

    def follow(self, primary: "Server", *settings: str) -> Self:
        self.cluster("standby", primary.host, *settings)
        return self

    def stop(self, mode: str = "fast") -> None:
        self.cluster("stop", mode)

    def remove(self) -> None:
        self.cluster("remove")

    def log(self) -> str:
        return Path(self.host, "log").read_text(errors="replace")

    def catch_up(self, primary: "Server") -> None:
        """Waits until this standby has replayed all that the primary has committed."""
        with primary.database().connect() as source, self.database().connect() as replica:
            position = source.value("SELECT pg_current_wal_lsn()")
            wait_for(replica, "SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", position)

    def database(self, name: str = "postgres") -> "Database":
        return Database(self, name)

    def create_database(self, options: str = "", *, extension: bool = True) -> "Database":
        """`options` are those of CREATE DATABASE, such as `ENCODING 'LATIN1' LOCALE 'C'`."""
        database = self.database(f"test_{next(self.numbers)}")
        if extension and not options:
            self.administer(f"CREATE DATABASE {database.name} TEMPLATE {self.template}")
            return database

        self.administer(f"CREATE DATABASE {database.name} TEMPLATE template0 {options}")
        if extension:
            with database.connect() as db:
                db.execute("CREATE EXTENSION pg_aic")
        return database

    @cached_property
    def template(self) -> str:
        """A database with the extension, since copying that is quicker than installing it."""
        return self.create_database("IS_TEMPLATE true").name

    def administer(self, sql: str) -> None:
        """Runs a statement as the superuser, once the server is back from any crash."""
        for _ in range(600):
            with suppress(psycopg.OperationalError):
                db = self.database().connect()
                break
            time.sleep(0.1)
        else:
            db = self.database().connect()
        with db:
            db.execute(sql)


class Database:
    def __init__(self, server: Server, name: str) -> None:
        self.server, self.name = server, name
        self.connections: list[Connection] = []

    def connect(self, user: str = "postgres", **parameters: Any) -> Connection:
        """`parameters` are libpq's. The default timeout turns a hang into a failure."""
        parameters.setdefault("options", "-c statement_timeout=120s")
        db = Connection.connect(
            host=self.server.host,
            port=5432,
            dbname=self.name,
            user=user,
            autocommit=True,
            prepare_threshold=None,
            **parameters,
        )
        db.notices = []
        db.add_notice_handler(db.keep_notice)
        self.connections.append(db)
        return db

    def run(
        self, program: str, *arguments: str | Path, stdin: str = "", check: bool = True, **env: str
    ) -> Output:
        """Runs one of the server's programs, such as pg_dump, on this database."""
        target = {"PGHOST": self.server.host, "PGPORT": "5432", "PGDATABASE": self.name}
        done = subprocess.run(
            [Path(self.server.host, "bin", program), *arguments],
            env=os.environ | target | {"PGUSER": "postgres"} | env,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            check=False,
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    def psql(
        self, *arguments: str | Path, stdin: str = "", check: bool = True, **env: str
    ) -> Output:
        """psql with bare output, stopping at the first error."""
        options = ["-XqAt", "-v", "ON_ERROR_STOP=1"]
        return self.run("psql", *options, *arguments, stdin=stdin, check=check, **env)

    def drop(self, *, check_indexes: bool = True) -> None:
        for db in self.connections:
            db.close()
        try:
            if check_indexes:
                # A test may have left other defaults on its database.
                options = "-c statement_timeout=120s -c default_transaction_read_only=off"
                with self.connect(options=options, client_encoding="UTF8") as db:
                    db.check_indexes()
        finally:
            self.server.administer(f"DROP DATABASE {self.name} WITH (FORCE)")


def seeds(count: int) -> range:
    """The seeds of a random test. AIC_SEEDS=100:2000 runs those in place of the first few."""
    return range(*map(int, os.environ.get("AIC_SEEDS", str(count)).split(":")))


def wait_for(db: Connection, condition: str, *arguments: object) -> None:
    """Polls a query until it gives true."""
    for _ in range(3000):
        if db.value(condition, *arguments):
            return
        time.sleep(0.02)
    pytest.fail(f"never became true: {condition}")


def wait_until_blocking(db: Connection, waiter: int) -> None:
    """Waits until the backend with this process id waits for a lock of `db`."""
    wait_for(db, "SELECT pg_backend_pid() = ANY (pg_blocking_pids(%s))", waiter)

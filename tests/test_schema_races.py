"""A call or a schema change that waited for a lock works with what was committed meanwhile."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psycopg
import pytest

from servers import Connection, Database, wait_until_blocking

STOCK = """
    CREATE TABLE stock (id int PRIMARY KEY, n int, m int);
    INSERT INTO stock VALUES (1, -1, 1), (2, 1, -1)"""
DEFINE = "SELECT aic_define('s', 'stock s WHERE s.n < 0 => DELETE s')"
SALES = """
    CREATE TABLE sales (year int, total int) PARTITION BY LIST (year);
    CREATE TABLE late (LIKE sales);
    SELECT aic_define('s', 'sales s WHERE s.total < 0')"""
ENFORCE = "SELECT aic_enforce('s', 'reject')"
PARTITIONS = [
    "ALTER TABLE sales ATTACH PARTITION late FOR VALUES IN (1)",
    "DROP TABLE late; CREATE TABLE late PARTITION OF sales FOR VALUES IN (1)",
]
AUDIT = "SELECT violations FROM aic_audit('s')"

Race = Callable[[str, str], Any]


@pytest.fixture
def race(db: Connection, database: Database) -> Race:
    """Runs `second` until it waits for `first`, commits that, and gives its value or SQLSTATE."""
    other = database.connect()

    def outcome(sql: str) -> Any:
        try:
            cursor = other.execute(sql)
        except psycopg.Error as error:
            return error.sqlstate
        return cursor.fetchall()[0][0] if cursor.description else None

    def run(first: str, second: str) -> Any:
        waiter = other.info.backend_pid
        db.execute(f"BEGIN; {first}")
        with ThreadPoolExecutor() as pool:
            result = pool.submit(outcome, second)
            try:
                wait_until_blocking(db, waiter)
            finally:
                db.execute("COMMIT")
            return result.result()

    return run


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE stock RENAME TO goods",
        "ALTER TABLE stock RENAME n TO x; ALTER TABLE stock RENAME m TO n",
        "ALTER TABLE stock RENAME TO old; CREATE TABLE stock (LIKE old)",
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        "SELECT (r #>> '{actions, 0, row, id}')::int FROM aic_repairs('s') r",
        "SELECT deleted FROM aic_apply_best('s')",
    ],
)
def test_a_call_waits_for_a_rename(db: Connection, race: Race, change: str, call: str) -> None:
    db.execute(f"{STOCK}; {DEFINE}")
    assert race(change, call) == 1


def test_a_snapshot_from_before_a_rewrite_is_refused(db: Connection, race: Race) -> None:
    db.execute(f"{STOCK}; {DEFINE}")
    assert race("ALTER TABLE stock ALTER m TYPE bigint", AUDIT) == "40001"
    assert race("ALTER TABLE stock ADD note text", AUDIT) == 1
    best = "SELECT deleted FROM aic_apply_best('s')"
    assert race("ALTER TABLE stock ALTER m TYPE numeric", best) == 1


def test_a_repair_lists_the_cascade_of_a_key_that_it_waited_for(db: Connection, race: Race) -> None:
    db.execute(f"{STOCK}; {DEFINE}; CREATE TABLE labels AS SELECT 1 AS id")
    key = "ALTER TABLE labels ADD FOREIGN KEY (id) REFERENCES stock ON DELETE CASCADE"
    assert race(key, "SELECT deleted FROM aic_apply_best('s')") == 2


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("order", [1, -1], ids=["partition first", "enforcement first"])
def test_a_racing_partition_is_watched(
    db: Connection, race: Race, partition: str, order: int
) -> None:
    db.execute(SALES)
    assert race(*[partition, ENFORCE][::order]) in (None, "")
    db.fails("23000", "INSERT INTO late VALUES (1, -1)")


def test_a_rename_follows_a_set_that_it_waited_for(db: Connection, race: Race) -> None:
    db.execute(STOCK)
    assert race(DEFINE, "ALTER TABLE stock RENAME n TO x") is None
    assert db.value(AUDIT) == 1


def test_a_definition_does_not_keep_a_name_that_is_gone(db: Connection, race: Race) -> None:
    db.execute(STOCK)
    assert race("ALTER TABLE stock RENAME n TO x", DEFINE) == "42703"


@pytest.mark.parametrize("drop", ["DROP TABLE stock", "DROP FUNCTION low"])
def test_a_drop_spares_a_set_that_it_waited_for(db: Connection, race: Race, drop: str) -> None:
    db.execute(f"{STOCK}; CREATE FUNCTION low(int) RETURNS bool IMMUTABLE RETURN $1 < 0")
    assert race("SELECT aic_define('s', 'stock s WHERE low(s.n)')", drop) == "40001"
    assert db.value(AUDIT) == 1


def test_two_renames_in_one_set_take_turns(db: Connection, race: Race) -> None:
    db.load_shop()
    assert race("ALTER TABLE lines RENAME TO items", "ALTER TABLE customers RENAME TO c") is None
    db.execute("DELETE FROM c WHERE id = 1")
    assert db.ids("orders items") == [20, 200]


def test_two_definitions_make_one_set(db: Connection, race: Race) -> None:
    db.execute(STOCK)
    assert race("SELECT aic_define('s', 'stock WHERE false')", DEFINE) == 1
    assert db.column(AUDIT) == [1]

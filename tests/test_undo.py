"""The log, and what aic_undo restores or refuses."""

import pytest

from repairing import apply_and_undo, define, rows_of
from servers import Connection

BEFORE = [(1, 7, "gone", None), (2, 8, "cleared", None), (3, 9, "placeholder", None)]


@pytest.fixture
def repaired(db: Connection) -> Connection:
    """Log entry 1 deleted, updated and inserted one row each."""
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY, name text);
        CREATE TABLE orders (id int PRIMARY KEY, customer_id int, note text UNIQUE, n numeric);
        INSERT INTO orders VALUES (1, 7, 'gone'), (2, 8, 'cleared'), (3, 9, 'placeholder')""")
    define(
        db,
        """drop: orders(customer_id = 7) o => DELETE o;
                  clear: orders(customer_id = 8) o => UPDATE o SET customer_id = NULL;
                  add: NOT customers(id = 9) => INSERT customers""",
    )
    assert db.rows("SELECT * FROM aic_apply_best('s')") == [(1, 1, 1, 1, 3)]
    return db


def test_the_log_has_whole_rows(repaired: Connection) -> None:
    entries = repaired.rows("SELECT id, rule_set, applied_by, at_commit FROM aic_log")
    assert entries == [(1, "s", "postgres", False)]
    gone = {"id": 1, "customer_id": 7, "note": "gone", "n": None}
    cleared = {"id": 2, "customer_id": 8, "note": "cleared", "n": None}
    query = 'SELECT op, "table", rule, old_row, new_row FROM aic_log_actions ORDER BY op'
    assert repaired.rows(query) == [
        ("delete", "public.orders", "drop", gone, None),
        ("insert", "public.customers", "add", None, {"id": 9, "name": None}),
        ("update", "public.orders", "clear", cleared, cleared | {"customer_id": None}),
    ]


def test_an_undo_is_logged_and_can_be_undone(repaired: Connection) -> None:
    after = rows_of(repaired, "orders")
    assert repaired.rows("SELECT * FROM aic_undo(1)") == [(2, 1, 1, 1, 3)]
    assert (rows_of(repaired, "orders"), rows_of(repaired, "customers")) == (BEFORE, [])
    repaired.fails("55000", "SELECT aic_undo(1)")
    repaired.execute("SELECT aic_undo(2)")
    assert rows_of(repaired, "orders") == after


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE orders SET customer_id = 1 WHERE id = 2",
        "UPDATE orders SET n = 1 WHERE id = 2",
        "DELETE FROM orders WHERE id = 2",
        "INSERT INTO orders VALUES (1)",
        "INSERT INTO orders VALUES (4, NULL, 'gone')",
        "UPDATE customers SET name = 'Ada'",
        "TRUNCATE customers",
        "CREATE TABLE c (id int REFERENCES customers); INSERT INTO c VALUES (9)",
        "CREATE TABLE c (id int REFERENCES customers ON DELETE CASCADE); INSERT INTO c VALUES (9)",
        "ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers",
        "ALTER TABLE orders ADD CHECK (id > 1)",
        "ALTER TABLE orders ALTER note TYPE int USING id",
        "DROP TABLE customers CASCADE",
    ],
)
def test_undo_refuses_what_has_changed(repaired: Connection, change: str) -> None:
    repaired.execute(change)
    before = rows_of(repaired, "orders")
    assert repaired.fails("55000", "SELECT aic_undo(1)").message_detail
    assert rows_of(repaired, "orders") == before


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE orders SET n = NULL",
        "VACUUM FULL orders",
        "SELECT aic_drop('s')",
        "SELECT aic_define('s', 'customers')",
        "ALTER TABLE orders ALTER id TYPE bigint",
        "ALTER TABLE orders ADD extra int NOT NULL DEFAULT 0",
        "ALTER TABLE orders RENAME note TO remark",
        "ALTER TABLE customers RENAME TO clients",
    ],
)
def test_undo_outlives_changes_that_do_not_matter(repaired: Connection, change: str) -> None:
    repaired.execute(change)
    repaired.execute("SELECT aic_undo(1)")
    assert [row[:4] for row in rows_of(repaired, "orders")] == BEFORE


def test_pruning_removes_the_actions_too(repaired: Connection) -> None:
    repaired.execute("DELETE FROM aic_log")
    assert repaired.rows("TABLE aic_private.log_actions") == []
    repaired.fails("42704", "SELECT aic_undo(1)")


def test_undo_of_a_renumbered_row_that_took_a_deleted_key(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t ON UPDATE SET NULL);
        INSERT INTO t VALUES (1, 3), (2, 2), (3, 3)""")
    define(db, "t(id = 2) => UPDATE t SET id = 3; t(up = 3) => DELETE t")
    assert apply_and_undo(db, "t") == [[(3, None)]]


def test_undo_names_the_key_that_refuses_an_old_orphan(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c AS SELECT 1 AS p;
        ALTER TABLE c ADD CONSTRAINT fk FOREIGN KEY (p) REFERENCES p NOT VALID""")
    define(db, "c => DELETE c")
    db.execute("SELECT aic_apply_best('s')")
    assert "fk" in (db.fails("55000", "SELECT aic_undo(1)").message_detail or "")
    db.execute("ALTER TABLE c DROP CONSTRAINT fk; SELECT aic_undo(1)")
    assert rows_of(db, "c") == [(1,)]

"""The log, and what aic_undo restores or refuses."""

from collections.abc import Callable

import pytest

from repairing import apply_and_undo, define, rows_of
from servers import Connection, Database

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


STAMPED = """
    CREATE TABLE t (id int PRIMARY KEY, n int, version int NOT NULL DEFAULT 0);
    INSERT INTO t VALUES (1, -1);
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {}; RETURN NEW; END $$;
    CREATE TRIGGER stamp {} FOR EACH ROW EXECUTE FUNCTION stamp()"""


@pytest.mark.parametrize(
    ("body", "when"),
    [
        ("NEW.version := OLD.version + 1", "BEFORE UPDATE ON t"),
        ("UPDATE t SET version = version + 1", "AFTER UPDATE OF n ON t"),
    ],
)
def test_a_trigger_may_stamp_a_column_that_was_not_set(
    db: Connection, body: str, when: str
) -> None:
    db.execute(STAMPED.format(body, when))
    for n in (-1, 0):
        define(db, f"t(n = {n}) => UPDATE t SET n = n + 1")
        db.execute("SELECT aic_apply_best('s')")
    db.execute("SELECT aic_undo(2); SELECT aic_undo(1)")
    assert rows_of(db, "t") == [(1, -1, 4)]


def test_a_stamp_is_taken_back_where_the_trigger_lets_it(db: Connection) -> None:
    db.execute(STAMPED.format("IF NEW.n = 0 THEN NEW.version := 7; END IF", "BEFORE UPDATE ON t"))
    define(db, "t(n = -1) => UPDATE t SET n = 0")
    assert apply_and_undo(db, "t") == [[(1, 0, 7)]]


def test_a_trigger_may_stamp_a_row_that_comes_back(db: Connection) -> None:
    db.execute(STAMPED.format("NEW.version := 9", "BEFORE INSERT ON t"))
    define(db, "t(n = -1) => DELETE t")
    db.execute("SELECT aic_undo(log_id) FROM aic_apply_best('s')")
    assert rows_of(db, "t") == [(1, -1, 9)]
    assert "public.t.version" in db.notices[-1]


@pytest.mark.parametrize("head", ["DELETE t", "UPDATE t SET n = 0"])
def test_a_trigger_may_not_change_what_is_restored(db: Connection, head: str) -> None:
    db.execute(STAMPED.format("NEW.version := 9; NEW.n := 0", "BEFORE INSERT OR UPDATE ON t"))
    define(db, f"t(n = -1) => {head}")
    db.execute("SELECT aic_apply_best('s')")
    assert '"n"' in (db.fails("55000", "SELECT aic_undo(1)").message_detail or "")


ORPHANS = """
    CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (id int PRIMARY KEY, p int);
    INSERT INTO p VALUES (1); INSERT INTO c VALUES (1, 1), (2, 7);
    ALTER TABLE c ADD CONSTRAINT fk FOREIGN KEY (p) REFERENCES p {} NOT VALID"""


@pytest.mark.parametrize("head", ["DELETE c", "UPDATE c SET p = NULL", "INSERT p"])
@pytest.mark.parametrize("option", ["", "ON DELETE CASCADE", "INITIALLY DEFERRED"])
def test_an_unvalidated_key_takes_its_orphans_back(db: Connection, head: str, option: str) -> None:
    db.execute(ORPHANS.format(option))
    define(db, f"c, NOT p(id = c.p) => {head}")
    apply_and_undo(db, "p", "c")
    assert not any("undone" in notice for notice in db.notices)
    db.fails("23503", "INSERT INTO c VALUES (3, 8)")
    assert db.column("SELECT DISTINCT tgenabled FROM pg_trigger WHERE tgisinternal") == ["O"]


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("c => DELETE c", "DELETE FROM p"),
        ("c, NOT p(id = c.p) => INSERT p", "INSERT INTO c VALUES (3, 7)"),
        ("c => DELETE c", "ALTER TABLE c VALIDATE CONSTRAINT fk"),
    ],
)
def test_an_undo_makes_no_new_orphans(db: Connection, rule: str, change: str) -> None:
    db.execute(ORPHANS.format(""))
    define(db, rule)
    db.execute(f"SELECT aic_apply_best('s'); {change}")
    assert "fk" in (db.fails("55000", "SELECT aic_undo(1)").message_detail or "")


def test_only_the_table_s_owner_brings_orphans_back(
    db: Connection, new_role: Callable[..., str]
) -> None:
    role = new_role()
    db.execute(f"{ORPHANS.format('')}; GRANT ALL ON p, c TO {role}; SET ROLE {role}")
    define(db, "c, NOT p(id = c.p) => DELETE c")
    db.execute("SELECT aic_apply_best('s')")
    assert "cannot be undone" in db.notices[-1]
    assert "fk" in (db.fails("55000", "SELECT aic_undo(1)").message_detail or "")
    db.execute(f"RESET ROLE; ALTER TABLE c OWNER TO {role}; SET ROLE {role}; SELECT aic_undo(1)")
    assert rows_of(db, "c") == [(1, 1), (2, 7)]


@pytest.mark.parametrize(
    "constraint",
    ["TABLE t ADD CONSTRAINT sign CHECK (n > 0)", "DOMAIN d ADD CONSTRAINT sign CHECK (VALUE > 0)"],
)
@pytest.mark.parametrize("head", ["DELETE t", "UPDATE t SET n = 1"])
def test_applying_says_where_it_cannot_be_undone(
    db: Connection, constraint: str, head: str
) -> None:
    db.execute(f"""
        CREATE DOMAIN d AS int; CREATE TABLE t (id int PRIMARY KEY, n d);
        INSERT INTO t VALUES (1, -1), (2, 99); ALTER {constraint} NOT VALID""")
    define(db, f"t(n = 99) => {head}")
    db.execute("SELECT aic_apply_best('s')")
    assert db.notices == []
    define(db, f"t(n = -1) => {head}")
    db.execute("SELECT aic_apply_best('s')")
    assert "cannot be undone" in db.notices[-1]
    assert '"sign"' in db.notices[-1]
    db.fails("55000", "SELECT aic_undo(2)")


def test_the_old_rows_come_back_typed(repaired: Connection) -> None:
    repaired.execute("ALTER TABLE orders DROP n, ADD extra date")
    old = repaired.rows("SELECT * FROM aic_log_rows(NULL::orders, 1) ORDER BY id")
    assert old == [(1, 7, "gone", None), (2, 8, "cleared", None)]
    assert repaired.rows("SELECT * FROM aic_log_rows(NULL::customers, 1)") == []
    repaired.fails("42704", "SELECT aic_log_rows(NULL::orders, 2)")
    repaired.fails("22023", "SELECT aic_log_rows(1, 1)")


def test_old_rows_are_for_the_set_s_owner(
    repaired: Connection, new_role: Callable[..., str]
) -> None:
    repaired.execute(f"SET ROLE {new_role()}")
    repaired.fails("42501", "SELECT aic_log_rows(NULL::orders, 1)")


def test_old_rows_fit_their_domains(repaired: Connection) -> None:
    repaired.execute("CREATE DOMAIN d AS int CHECK (VALUE > 1); ALTER TABLE orders ALTER id TYPE d")
    repaired.fails("23514", "SELECT aic_log_rows(NULL::orders, 1)")


def test_old_rows_of_partitions_and_heirs(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int, note text) PARTITION BY LIST (id);
        CREATE TABLE one (note text, id int); ALTER TABLE t ATTACH PARTITION one FOR VALUES IN (1);
        CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 'a'), (2, 'b');
        CREATE TABLE base (id int); CREATE TABLE heir (extra text) INHERITS (base);
        INSERT INTO base VALUES (3); INSERT INTO heir VALUES (4, 'c')""")
    define(db, "t => DELETE t; base => DELETE base")
    tables = ["t", "one", "rest", "base", "heir"]
    before = [rows_of(db, table) for table in tables]
    db.execute("SELECT aic_apply_best('s')")
    assert [rows_of(db, f"aic_log_rows(NULL::{table}, 1)") for table in tables] == before


@pytest.fixture
def priced(db: Connection) -> Connection:
    """Log entry 1 deleted the one row."""
    db.execute("""
        CREATE TYPE place AS (street text, zip int);
        CREATE TABLE t (id int PRIMARY KEY, price int, at place);
        INSERT INTO t VALUES (1, 12, ('Main', 5))""")
    define(db, "t WHERE id > 0 => DELETE t")
    db.execute("SELECT aic_apply_best('s')")
    return db


@pytest.mark.parametrize(
    ("change", "row"),
    [
        ("ALTER TABLE t DROP price, ADD price int DEFAULT 7", '(1,"(Main,5)",7)'),
        ("ALTER TABLE t ALTER price TYPE bigint USING price::bigint", '(1,12,"(Main,5)")'),
        ("ALTER TYPE place ADD ATTRIBUTE floor int", '(1,12,"(Main,5,)")'),
        ("ALTER TYPE place DROP ATTRIBUTE zip", '(1,12,"(Main)")'),
    ],
)
def test_a_value_comes_back_only_to_its_own_column(
    priced: Connection, change: str, row: str
) -> None:
    priced.execute(f"{change}; SELECT aic_undo(1)")
    assert priced.value("SELECT t::text FROM t") == row


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE t ALTER price TYPE bigint USING price * 100",
        "ALTER TYPE place RENAME ATTRIBUTE street TO road",
    ],
)
def test_values_that_mean_something_else_now_are_refused(priced: Connection, change: str) -> None:
    priced.execute(change)
    priced.fails("55000", "SELECT aic_undo(1)")


def test_a_rename_does_not_miss_entries_that_its_snapshot_hides(
    priced: Connection, database: Database
) -> None:
    priced.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    database.connect().execute("INSERT INTO t VALUES (2, 3); SELECT aic_apply_best('s')")
    priced.fails("40001", "ALTER TABLE t RENAME price TO cents")


def test_an_heir_gets_back_a_column_that_only_its_parent_dropped(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int, note text); CREATE TABLE heir () INHERITS (t);
        INSERT INTO heir VALUES (1, 'kept')""")
    define(db, "t WHERE id > 0 => DELETE t")
    db.execute("SELECT aic_apply_best('s'); ALTER TABLE ONLY t DROP note; SELECT aic_undo(1)")
    assert db.rows("TABLE heir") == [(1, "kept")]

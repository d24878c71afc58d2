"""`MERGE` and `DELETE … INTO` never lose a value or a reference on the way."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from repairing import apply_and_undo, define
from servers import Connection, Database, wait_until_blocking


@pytest.mark.parametrize(
    ("own", "archived", "value", "fits"),
    [
        ("numeric", "int", "2.0", True),
        ("numeric", "int", "2.5", False),
        ("numeric", "numeric(6, 1)", "2.25", False),
        ("numeric", "int", "NULL", True),
        ("timestamp", "date", "'2020-01-01 12:00'", False),
        ("float8", "real", "0.1", False),
        ("varchar(5)", "text", "'oak'", True),
        ("int", "text", "7", True),
    ],
)
def test_an_archive_holds_each_value_as_it_is(
    db: Connection, own: str, archived: str, value: str, fits: bool
) -> None:
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, v {own});
        CREATE TABLE old (id int, v {archived});
        INSERT INTO t VALUES (1, {value})""")
    define(db, "t => DELETE t INTO old")

    if fits:
        assert [len(rows) for rows in apply_and_undo(db, "t", "old")] == [0, 1]
    else:
        error = db.fails("23000", "SELECT aic_apply_best('s')")
        assert "public.old cannot hold the row's values as they are" in error.message_detail


def test_no_reference_is_moved_to_a_null_key(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY, email text, code text UNIQUE);
        CREATE TABLE cards (id int PRIMARY KEY,
                            code text REFERENCES users (code) ON DELETE CASCADE);
        INSERT INTO users VALUES (1, 'a', NULL), (2, 'a', 'x');
        INSERT INTO cards VALUES (1, 'x')""")
    same = "users a, users(email = a.email) b WHERE a.id < b.id"

    define(db, f"{same} => MERGE b INTO a")
    assert "NULL in the key" in db.fails("23000", "SELECT aic_apply_best('s')").message_detail

    define(db, f"{same} => MERGE b INTO a | MERGE a INTO b")
    assert apply_and_undo(db, "users", "cards") == [[(2, "a", "x")], [(1, "x")]]


@pytest.mark.parametrize(
    "tables",
    [
        "CREATE TABLE old (LIKE t); CREATE TABLE heir (extra text) INHERITS (t)",
        "CREATE TABLE old (id int, n int GENERATED ALWAYS AS (id * 2) STORED)",
    ],
)
def test_an_archive_without_room_for_a_column_is_refused(db: Connection, tables: str) -> None:
    db.execute(f"CREATE TABLE t (id int PRIMARY KEY, n int); {tables}")
    db.fails("42P17", "SELECT aic_define('s', 't WHERE n < 0 => DELETE t INTO old')")


def test_two_keys_that_move_a_row_alike_make_one_repair(db: Connection) -> None:
    db.execute("""
        CREATE TABLE tenants (id int PRIMARY KEY, name text);
        CREATE TABLE users (tenant int REFERENCES tenants, id int, PRIMARY KEY (tenant, id));
        CREATE TABLE orders (id int PRIMARY KEY, tenant int REFERENCES tenants, buyer int,
                             FOREIGN KEY (tenant, buyer) REFERENCES users);
        INSERT INTO tenants VALUES (1, 'a'), (2, 'a'); INSERT INTO users VALUES (1, 1), (2, 1);
        INSERT INTO orders VALUES (1, 2, 1), (2, 2, 1)""")
    define(db, "tenants a, tenants(name = a.name) b WHERE a.id < b.id => MERGE b INTO a")
    assert db.value("SELECT aic_count_repairs('s')") == 1

    db.execute("SELECT aic_apply_best('s')")
    assert db.rows("TABLE orders") == [(1, 1, 1), (2, 1, 1)]


def test_a_merge_at_commit_moves_a_child_that_it_waited_for(
    db: Connection, database: Database
) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY, email text);
        CREATE TABLE cards (id int PRIMARY KEY, holder int REFERENCES users ON DELETE CASCADE);
        INSERT INTO users VALUES (1, 'a'), (2, 'b')""")
    db.enforce("s", "users a, users(email = a.email) b WHERE a.id < b.id => MERGE b INTO a")

    other = database.connect()
    with ThreadPoolExecutor(1) as pool:
        with other.transaction():
            other.execute("INSERT INTO cards VALUES (1, 2)")
            merge = pool.submit(db.execute, "UPDATE users SET email = 'b' WHERE id = 1")
            wait_until_blocking(other, db.info.backend_pid)
        merge.result()
    assert db.rows("TABLE cards") == [(1, 1)]

"""`MERGE` and `DELETE … INTO` never lose a value or a reference on the way."""

import pytest

from repairing import apply_and_undo, define
from servers import Connection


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

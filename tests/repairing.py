"""Short ways to work with the rule set `s`."""

from typing import Any

from psycopg.rows import TupleRow

from servers import Connection


def define(db: Connection, rules: str) -> None:
    db.execute("SELECT aic_define('s', %s)", [rules])


def repairs(db: Connection, semantics: str = "justified") -> list[list[dict[str, Any]]]:
    """The actions of each repair."""
    return db.column("SELECT r->'actions' FROM aic_repairs('s', %s, NULL) r", semantics)


def actions(db: Connection) -> list[dict[str, Any]]:
    """The actions of the only repair."""
    [only] = repairs(db)
    return only


def rows_of(db: Connection, table: str) -> list[TupleRow]:
    return db.rows(f"SELECT * FROM {table} whole ORDER BY whole")


def apply_and_undo(db: Connection, *tables: str, undo: bool = True) -> list[list[TupleRow]]:
    """Returns the tables as the first repair leaves them, and checks that undo restores them."""
    before = [rows_of(db, table) for table in tables]
    log_id = db.value("SELECT log_id FROM aic_apply((SELECT aic_repairs('s', max_repairs => 1)))")
    after = [rows_of(db, table) for table in tables]
    assert db.rows("SELECT * FROM aic_violations('s')") == []
    if undo:
        db.execute("SELECT aic_undo(%s)", [log_id])
        assert [rows_of(db, table) for table in tables] == before, "undone"
    return after

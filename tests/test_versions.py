"""Constraints, columns and expressions that PostgreSQL has gained since 15."""

import pytest

from repairing import actions, apply_and_undo, define
from servers import Connection


def require(db: Connection, major: int) -> None:
    if db.info.server_version < major * 10000:
        pytest.skip(f"it came with PostgreSQL {major}")


def test_a_query_in_a_json_array_is_not_taken_for_a_constant(db: Connection) -> None:
    require(db, 16)
    db.execute("CREATE TABLE p AS SELECT 1 AS id; CREATE TABLE c AS SELECT 1 AS k")
    children = "JSON_ARRAY(SELECT k FROM c WHERE k = p.id RETURNING jsonb)"
    childless = f"p WHERE coalesce({children}, '[]') = '[]' => DELETE p"
    db.fails("0A000", f"SELECT aic_define('s', $$c => DELETE c; {childless}$$)")

    db.enforce("s", childless)
    db.execute("DELETE FROM c")
    assert db.rows("TABLE p") == []


def test_a_constraint_that_is_not_enforced_binds_no_repair(db: Connection) -> None:
    require(db, 18)
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY);
        CREATE TABLE c (k int REFERENCES p ON DELETE CASCADE NOT ENFORCED,
                        n int CHECK (n > 0) NOT ENFORCED);
        INSERT INTO p VALUES (1); INSERT INTO c VALUES (1, 1)""")
    define(db, "p => DELETE p; c WHERE n = 1 => UPDATE c SET n = 0")
    assert apply_and_undo(db, "p", "c") == [[], [(1, 0)]]


def test_an_unvalidated_not_null_has_old_nulls_and_takes_no_new_ones(db: Connection) -> None:
    require(db, 18)
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, NULL), (2, 5);
        ALTER TABLE t ADD NOT NULL n NOT VALID""")
    define(db, "t WHERE n IS NULL OR n = 5 => UPDATE t SET n = NULL | DELETE t")
    assert [action["op"] for action in actions(db)] == ["delete", "delete"]


def test_a_virtual_column_follows_updates(db: Connection) -> None:
    require(db, 18)
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (n * 2) VIRTUAL);
        INSERT INTO t VALUES (1, 9), (2, 1)""")
    rule = "t WHERE twice > 10 => UPDATE t SET n = 5"
    define(db, rule)
    assert apply_and_undo(db, "t") == [[(1, 5, 10), (2, 1, 2)]]

    db.execute("DELETE FROM t")
    db.enforce("s", rule)
    db.execute("INSERT INTO t VALUES (3, 8)")
    assert db.rows("TABLE t") == [(3, 5, 10)]


@pytest.fixture
def periods(db: Connection) -> Connection:
    require(db, 18)
    db.execute("""
        CREATE TABLE p (k int4range, span int4range, PRIMARY KEY (k, span WITHOUT OVERLAPS));
        CREATE TABLE c (k int4range, span int4range,
                        FOREIGN KEY (k, PERIOD span) REFERENCES p (k, PERIOD span));
        INSERT INTO p VALUES ('[1,2)', '[0,5)'), ('[1,2)', '[5,9)');
        INSERT INTO c VALUES ('[1,2)', '[3,7)')""")
    return db


def test_a_temporal_key_rules_out_an_overlap(periods: Connection) -> None:
    periods.execute("DELETE FROM c")
    define(periods, "p WHERE span = '[5,9)' => UPDATE p SET span = '[4,9)' | DELETE p")
    assert [action["op"] for action in actions(periods)] == ["delete"]


def test_a_repair_that_uncovers_a_period_changes_nothing(periods: Connection) -> None:
    define(periods, "p WHERE span = '[5,9)' => DELETE p")
    periods.fails("55000", "SELECT aic_apply_best('s')")
    assert periods.value("SELECT count(*) FROM p") == 2

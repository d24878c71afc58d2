"""Documents whose values depend on the time at which they were written."""

import pytest

from repairing import define
from servers import Connection

VALUES = [
    ("timestamptz", "now()"),
    ("timestamptz", "statement_timestamp()"),
    ("timestamp(3)", "now() AT TIME ZONE 'Asia/Tokyo'"),
    ("timestamptz", "CURRENT_TIMESTAMP + interval '30 days'"),
    ("timestamptz", "greatest(now(), to_timestamp(t.id))"),
    ("time", "localtime"),
    ("text", "'closed ' || now()"),
    ("numeric", "extract(epoch FROM transaction_timestamp())"),
]
STORED = "SELECT to_jsonb(t) -> 'at' FROM t"
LISTED = "SELECT repair #> '{actions,0,set,at}' FROM saved"


def save(db: Connection, column_type: str, value: str) -> None:
    db.execute(
        f"CREATE TABLE t (id int PRIMARY KEY, at {column_type}, n int); INSERT INTO t VALUES (1)"
    )
    define(db, f"t WHERE at IS NULL => UPDATE t SET at = {value}, n = 1")
    db.execute("CREATE TABLE saved AS SELECT aic_repairs('s') AS repair")
    db.execute("SELECT pg_sleep(0.002)")


def edit(db: Connection, column: str, json: str) -> None:
    db.execute(
        "UPDATE saved SET repair = jsonb_set(repair, %s, %s)",
        [["actions", "0", "set", column], json],
    )


@pytest.mark.parametrize(("column_type", "value"), VALUES)
def test_the_document_s_value_is_stored(db: Connection, column_type: str, value: str) -> None:
    save(db, column_type, value)
    assert db.value("SELECT bool_and(holds) FROM saved, aic_check(repair)")
    db.execute("SELECT aic_explain(repair) FROM saved")
    db.execute("SELECT aic_apply(repair) FROM saved")
    assert db.value(STORED) == db.value(LISTED)


@pytest.mark.parametrize(("column_type", "value"), VALUES[:5])
def test_the_values_tell_the_time(db: Connection, column_type: str, value: str) -> None:
    save(db, column_type, value)
    db.execute("SELECT aic_apply(repair - 'as_of') FROM saved")
    assert db.value(STORED) == db.value(LISTED)


def test_a_document_of_another_day(db: Connection) -> None:
    save(db, "date", "current_date + 7")
    edit(db, "at", '"2020-02-03"')
    db.execute("SELECT aic_apply(repair) FROM saved")
    assert db.value(STORED) == "2020-02-03"


@pytest.mark.parametrize(
    ("column_type", "value", "column", "json"),
    [
        ("timestamptz", "now()", "at", '"2999-01-01T00:00:00Z"'),
        ("timestamptz", "now()", "at", '"-infinity"'),
        ("timestamptz", "now()", "n", "2"),
        ("timestamptz", "date_trunc('day', now())", "at", '"2020-01-01T01:02:03Z"'),
        ("timestamptz", "'2020-01-01'", "at", '"2019-01-01T00:00:00Z"'),
        ("text", "'closed ' || now()", "at", '"anything"'),
    ],
)
def test_no_other_value_gets_in(
    db: Connection, column_type: str, value: str, column: str, json: str
) -> None:
    save(db, column_type, value)
    edit(db, column, json)
    db.fails("55000", "SELECT aic_apply(repair) FROM saved")


def test_the_value_is_passed_on_and_inserted(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY, at timestamptz); CREATE TABLE c (LIKE p);
        CREATE TABLE notes (LIKE p); INSERT INTO p VALUES (1); INSERT INTO c VALUES (1)""")
    define(
        db,
        """p WHERE at IS NULL => UPDATE p SET at = now();
           p, c(id = p.id) WHERE c.at IS NULL AND p.at IS NOT NULL => UPDATE c SET at = p.at;
           p, NOT notes(id = p.id) => INSERT notes(at = now())""",
    )
    db.execute("CREATE TABLE saved AS SELECT aic_repairs('s') AS repair, now() AS at")
    db.execute("SELECT aic_apply(repair) FROM saved")
    assert (
        db.value("SELECT count(*) FROM saved JOIN p USING (at) NATURAL JOIN c NATURAL JOIN notes")
        == 1
    )

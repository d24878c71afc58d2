"""The mode `warn`, and ties that go to what the transaction wrote."""

import pytest

from servers import Connection, Database

CHECK = "SET CONSTRAINTS ALL IMMEDIATE"
TEAMS = """
    CREATE TABLE teams (id int PRIMARY KEY); INSERT INTO teams VALUES (1), (2);
    CREATE TABLE players (id int PRIMARY KEY, team int, name text); CREATE INDEX ON players (team);
    INSERT INTO players VALUES (1, 1), (2, 99)"""
HAS_TEAM = "has_team: players p, NOT teams(id = p.team) => DELETE p"
PHONES = """
    CREATE TABLE phones (id int PRIMARY KEY, person int, main bool);
    CREATE INDEX ON phones (person);
    INSERT INTO phones
    VALUES (1, 1, true), (2, 1, false), (3, 1, false), (4, 2, true), (5, 2, false)"""
ONE_MAIN = """
    phones a, phones(person = a.person) b WHERE a.main AND b.main AND a.id <> b.id
    => UPDATE a SET main = false"""


@pytest.fixture
def warned(db: Connection) -> Connection:
    db.execute(TEAMS)
    db.enforce("s", HAS_TEAM, "warn", validate=False)
    db.notices.clear()
    return db


@pytest.mark.parametrize(
    ("write", "players"),
    [
        ("INSERT INTO players VALUES (3, 7)", 3),
        ("INSERT INTO players SELECT n, n FROM generate_series(3, 3000) n", 3000),
        ("UPDATE players SET team = 7 WHERE id = 1", 2),
        ("DELETE FROM teams", 2),
        ("TRUNCATE teams", 2),
    ],
)
def test_warn_lets_a_new_violation_through(warned: Connection, write: str, players: int) -> None:
    warned.execute(write)
    [warning] = warned.notices
    assert "has_team" in warning
    assert len(warned.ids("players")) == players
    assert warned.rows("TABLE aic_log") == []


@pytest.mark.parametrize(
    "write",
    [
        "INSERT INTO players VALUES (3, 2)",
        "UPDATE players SET name = 'Kim' WHERE id = 1",
        "INSERT INTO players VALUES (3, 7); INSERT INTO teams VALUES (7)",
    ],
)
def test_warn_is_silent_without_a_new_violation(warned: Connection, write: str) -> None:
    warned.execute(write)
    assert warned.notices == []


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_warn_makes_nobody_wait_or_retry(
    warned: Connection, database: Database, level: str
) -> None:
    other = database.connect(options="-c lock_timeout=100")
    other.execute(f"BEGIN ISOLATION LEVEL {level}; DELETE FROM teams WHERE id = 2")
    warned.execute(f"BEGIN; INSERT INTO players VALUES (3, 2); {CHECK}")
    other.execute(CHECK)
    warned.execute("COMMIT")
    other.execute(f"UPDATE teams SET id = 5; {CHECK}; COMMIT")
    assert warned.ids("teams players") == [1, 2, 3, 5]


def test_warn_survives_a_rule_that_raises(db: Connection) -> None:
    db.execute(TEAMS)
    db.enforce("s", "numbered: players p WHERE p.name::int < 0", "warn")
    db.execute("INSERT INTO players VALUES (3, 1, 'Kim')")
    assert db.ids("players") == [1, 2, 3]
    assert any("Kim" in notice for notice in db.notices)


@pytest.mark.parametrize(
    ("write", "mains"),
    [
        ("UPDATE phones SET main = true WHERE id = 2", [2, 4]),
        ("UPDATE phones SET main = true WHERE id IN (3, 5)", [3, 5]),
        ("INSERT INTO phones VALUES (0, 1, true)", [0, 4]),
        ("UPDATE phones SET person = 1 WHERE id = 4", [4]),
        (
            "UPDATE phones SET main = true WHERE id = 2; UPDATE phones SET id = 9 WHERE id = 2",
            [4, 9],
        ),
        (
            """BEGIN; SAVEPOINT s; UPDATE phones SET person = 2 WHERE id = 1; ROLLBACK TO s;
               SAVEPOINT t; UPDATE phones SET main = true WHERE id = 2; RELEASE t; COMMIT""",
            [2, 4],
        ),
    ],
)
def test_keep_writes_changes_the_other_rows(db: Connection, write: str, mains: list[int]) -> None:
    db.execute(PHONES)
    db.enforce("s", ONE_MAIN, on_tie="keep_writes")
    db.execute(write)
    assert db.column("SELECT id FROM phones WHERE main ORDER BY id") == mains


def test_a_tie_between_two_writes_is_still_an_error(db: Connection) -> None:
    db.execute(PHONES)
    db.enforce("s", ONE_MAIN, on_tie="keep_writes")
    db.fails("23000", "UPDATE phones SET main = true WHERE id IN (2, 3)")


def test_cost_comes_before_the_writes(db: Connection) -> None:
    db.execute(PHONES)
    db.enforce("s", f"{ONE_MAIN}; COST UPDATE phones = 10 - id", on_tie="keep_writes")
    db.execute("UPDATE phones SET main = true WHERE id = 2")
    assert db.column("SELECT id FROM phones WHERE main ORDER BY id") == [1, 4]


def test_a_check_that_takes_too_long_only_warns(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int);
        CREATE FUNCTION slow(int) RETURNS bool STABLE LANGUAGE plpgsql
        AS $$ BEGIN PERFORM pg_sleep(60); RETURN false; END $$""")
    db.enforce("s", "t WHERE slow(id)", "warn")
    db.execute("SET aic.commit_timeout = '50 ms'; INSERT INTO t VALUES (1)")
    assert "commit_timeout" in db.notices[-1]

    db.execute("SET aic.commit_timeout = 0; SET statement_timeout = '200 ms'")
    db.fails("57014", "DO $$ BEGIN INSERT INTO t VALUES (2); SET CONSTRAINTS ALL IMMEDIATE; END $$")
    assert db.ids("t") == [1]

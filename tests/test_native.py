"""A table's own constraints mean to a repair just what they mean to PostgreSQL."""

from collections.abc import Callable

import psycopg
import pytest

from repairing import actions, apply_and_undo, define, repairs
from servers import Connection, Database

LOGGED = 'SELECT op, "table" FROM aic_log_actions ORDER BY 2, 1'


def offered(db: Connection) -> list[object]:
    """What the single action of each repair sets, or else its kind."""
    return [only.get("set", only["op"]) for [only] in repairs(db)]


# A table that refuses n = 0, each in its own way, and takes n = 9.
REFUSALS = {
    "check": "CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n > 0))",
    "whole row": "CREATE TABLE t (id int PRIMARY KEY, n int, CHECK (t::text NOT LIKE '%,0)'))",
    "raising check": "CREATE TABLE t (id int PRIMARY KEY, n int CHECK (100 / n > 0))",
    "raising column": """
        CREATE TABLE t (id int PRIMARY KEY, n int, m int GENERATED ALWAYS AS (100 / n) STORED)""",
    "generated NULL": """
        CREATE TABLE t (id int PRIMARY KEY, n int,
                        m int NOT NULL GENERATED ALWAYS AS (nullif(n, 0)) STORED)""",
    "raising index": "CREATE TABLE t (id int, n int); CREATE UNIQUE INDEX ON t ((99 / n))",
    "domain": "CREATE DOMAIN d AS int CHECK (VALUE > 0); CREATE TABLE t (id int PRIMARY KEY, n d)",
    "inner domain": """
        CREATE DOMAIN d AS int CHECK (VALUE > 0); CREATE DOMAIN e AS d;
        CREATE TABLE t (id int PRIMARY KEY, n e)""",
    "tableoid": """
        CREATE TABLE t (id int PRIMARY KEY, n int, CHECK (n > 0 OR tableoid::int8 = 0))""",
    "no partition": """
        CREATE TABLE t (id int, n int) PARTITION BY RANGE (n);
        CREATE TABLE t_1 PARTITION OF t FOR VALUES FROM (1) TO (99)""",
    "partition's check": """
        CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
        CREATE TABLE t_1 PARTITION OF t (CHECK (n > 0)) DEFAULT""",
    "partial index": """
        CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (2, -1);
        CREATE UNIQUE INDEX ON t ((true)) WHERE n <= 0""",
    "nulls not distinct": """
        CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (2, NULL);
        CREATE UNIQUE INDEX ON t (nullif(n, 0)) NULLS NOT DISTINCT""",
    "exclusion": """
        CREATE TABLE t (id int, n int, EXCLUDE USING gist (int4range(n, n + 2) WITH &&));
        INSERT INTO t VALUES (2, 1)""",
    "match full": """
        CREATE TABLE p (a int, b int, PRIMARY KEY (a, b)); INSERT INTO p VALUES (1, 9), (1, 50);
        CREATE TABLE t (id int PRIMARY KEY, n int, m int GENERATED ALWAYS AS (nullif(n, 0)) STORED,
                        FOREIGN KEY (id, m) REFERENCES p MATCH FULL)""",
}


@pytest.mark.parametrize("kind", REFUSALS)
def test_a_change_that_the_table_would_refuse_is_not_offered(db: Connection, kind: str) -> None:
    db.execute(f"{REFUSALS[kind]}; INSERT INTO t VALUES (1, 50)")
    with pytest.raises(psycopg.DatabaseError):
        db.execute("UPDATE t SET n = 0 WHERE id = 1")

    define(db, "t WHERE n > 10 => UPDATE t SET n = 0 | UPDATE t SET n = 9")
    assert offered(db) == [{"n": 9}]
    apply_and_undo(db, "t")


def test_a_no_inherit_check_binds_the_parent_alone(db: Connection) -> None:
    db.execute("""
        CREATE TABLE vehicles (id int, seats int, CHECK (seats > 2) NO INHERIT);
        CREATE TABLE vans () INHERITS (vehicles);
        INSERT INTO vehicles VALUES (1, 99); INSERT INTO vans VALUES (2, 99)""")
    define(
        db,
        "vehicles v WHERE seats > 9 => UPDATE v SET seats = 2 | DELETE v; COST DELETE vehicles = 5",
    )
    db.execute("SELECT aic_apply_best('s')")
    assert db.rows("TABLE vehicles") == [(2, 2)]


def test_a_unique_column_of_a_domain_over_an_enum(db: Connection) -> None:
    db.execute("""
        CREATE TYPE colour AS ENUM ('red', 'green'); CREATE DOMAIN paint AS colour;
        CREATE TABLE tins (id int PRIMARY KEY, paint paint UNIQUE);
        INSERT INTO tins VALUES (1, NULL), (2, 'red')""")
    define(
        db,
        "tins t WHERE paint IS NULL => UPDATE t SET paint = 'red' | UPDATE t SET paint = 'green'",
    )
    assert offered(db) == [{"paint": "green"}]


def test_a_row_is_not_proposed_if_a_domain_refuses_its_null(db: Connection) -> None:
    db.execute("""
        CREATE DOMAIN label AS text CHECK (VALUE IS NOT NULL);
        CREATE TABLE teams (id int PRIMARY KEY, name label);
        CREATE TABLE players (id int PRIMARY KEY, team int, club text);
        INSERT INTO players VALUES (1, 7, NULL)""")
    define(db, "players p, NOT teams(id = p.team) => DELETE p | INSERT teams(name = p.club)")
    assert offered(db) == ["delete"]


def test_a_domain_is_heeded_as_it_is_now(db: Connection) -> None:
    db.execute("""
        CREATE DOMAIN amount AS int;
        CREATE TABLE t (id int PRIMARY KEY, n amount); INSERT INTO t VALUES (1, 500)""")
    define(db, "t WHERE n > 99 => UPDATE t SET n = 0 | DELETE t; COST DELETE t = 5")
    assert offered(db) == [{"n": 0}, "delete"]

    db.execute("ALTER DOMAIN amount ADD CHECK (VALUE > 0)")
    assert offered(db) == ["delete"]


@pytest.mark.parametrize("use", ["CHECK (closed.f(n) >= 0)", "DEFAULT closed.f(1)"])
def test_a_definition_may_use_a_schema_that_the_owner_cannot(
    db: Connection, database: Database, new_role: Callable[..., str], use: str
) -> None:
    role = new_role()
    db.execute(f"""
        CREATE SCHEMA closed;
        CREATE FUNCTION closed.f(n int) RETURNS int IMMUTABLE LANGUAGE sql RETURN n;
        CREATE TABLE t (id int PRIMARY KEY, n int {use});
        INSERT INTO t VALUES (1, 500); ALTER TABLE t OWNER TO {role}""")

    owner = database.connect(role)
    define(owner, "t WHERE n > 99 => UPDATE t SET n = 99")
    owner.execute("SELECT aic_apply_best('s')")
    assert owner.rows("TABLE t") == [(1, 99)]


@pytest.mark.parametrize(
    ("key_type", "key", "reference_type", "reference"),
    [
        ("char(4)", "ab", "text", "ab  "),
        ("char(4)", "ab", "varchar", "ab "),
        ("text", "ab", "char(4)", "ab"),
        ("numeric", "5.00", "int", "5"),
        ("float8", "-0", "float4", "0"),
        ("timestamp", "2020-01-01 00:00", "date", "2020-01-01"),
        ("interval", "1 day", "interval", "24 hours"),
        ('text COLLATE "C"', "ab", 'text COLLATE "POSIX"', "ab"),
    ],
)
def test_a_cascade_is_followed_by_the_key_s_own_operators(
    db: Connection, key_type: str, key: str, reference_type: str, reference: str
) -> None:
    db.execute(f"""
        CREATE TABLE p (k {key_type} PRIMARY KEY, gone bool);
        CREATE TABLE c (id int PRIMARY KEY, k {reference_type} REFERENCES p ON DELETE CASCADE);
        INSERT INTO p VALUES ('{key}', true); INSERT INTO c VALUES (1, '{reference}')""")
    define(db, "p WHERE gone => DELETE p")
    assert sorted(action["table"] for action in actions(db)) == ["public.c", "public.p"]
    assert apply_and_undo(db, "p", "c") == [[], []]


@pytest.mark.parametrize(
    ("key_type", "old", "new"), [("numeric", "5.0", "5"), ("interval", "24:00:00", "1 day")]
)
def test_a_key_that_is_only_spelt_anew_cascades(
    db: Connection, key_type: str, old: str, new: str
) -> None:
    db.execute(f"""
        CREATE TABLE p (k {key_type} PRIMARY KEY);
        CREATE TABLE c (id int PRIMARY KEY, k {key_type} REFERENCES p ON UPDATE CASCADE);
        INSERT INTO p VALUES ('{old}'); INSERT INTO c VALUES (1, '{old}')""")
    define(db, f"p WHERE k::text = '{old}' => UPDATE p SET k = '{new}'")
    db.execute("SELECT aic_apply_best('s')")
    assert db.value("SELECT k::text FROM c") == new
    assert db.rows(LOGGED) == [("update", "public.c"), ("update", "public.p")]


@pytest.mark.parametrize(
    "tables",
    [
        """CREATE TABLE vehicles (id int, gone bool);
           CREATE TABLE vans (PRIMARY KEY (id)) INHERITS (vehicles)""",
        """CREATE TABLE vehicles (id int, gone bool) PARTITION BY RANGE (id);
           CREATE TABLE vans PARTITION OF vehicles (PRIMARY KEY (id)) DEFAULT""",
    ],
    ids=["heir", "partition"],
)
def test_a_key_to_a_part_of_the_rule_s_table_is_followed(db: Connection, tables: str) -> None:
    db.execute(f"""
        {tables};
        CREATE TABLE trips (id int PRIMARY KEY, van int REFERENCES vans ON DELETE CASCADE);
        INSERT INTO vans VALUES (1, true), (2, false); INSERT INTO trips VALUES (10, 1), (20, 2)""")
    define(db, "vehicles v WHERE gone => DELETE v")
    assert len(actions(db)) == 2
    assert apply_and_undo(db, "trips") == [[(20, 2)]]


def test_set_default_does_not_write_null_for_a_volatile_default(db: Connection) -> None:
    db.execute("""
        CREATE FUNCTION spare() RETURNS int VOLATILE LANGUAGE plpgsql AS 'BEGIN RETURN 2; END';
        CREATE TABLE desks (id int PRIMARY KEY, broken bool);
        CREATE TABLE staff (id int PRIMARY KEY,
                            desk int DEFAULT spare() REFERENCES desks ON DELETE SET DEFAULT);
        INSERT INTO desks VALUES (1, true), (2, false); INSERT INTO staff VALUES (10, 1)""")
    define(db, "desks d WHERE broken => DELETE d")
    db.fails("23000", "SELECT aic_apply_best('s')")
    assert db.rows("TABLE staff") == [(10, 1)]


@pytest.mark.parametrize(
    ("tables", "rules", "stored"),
    [
        ("p (k citext); c (k text)", "", ["A", "a"]),
        ("p (k citext); c (k citext)", "p WHERE k::text <> lower(k::text)", ["a"]),
        ("p (k citext CHECK (k::text = lower(k::text))); c (k citext)", "", ["a"]),
        ("p (k citext); c (k citext)", "", ["A"]),
    ],
)
def test_equal_proposals_are_one_unless_something_minds_their_spelling(
    db: Connection, tables: str, rules: str, stored: list[str]
) -> None:
    db.execute("CREATE EXTENSION citext; CREATE TABLE " + tables.replace(";", "; CREATE TABLE"))
    db.execute("INSERT INTO c VALUES ('a'), ('A')")
    define(db, f"c, NOT p(k = c.k) => INSERT p; {rules}")
    db.execute("SELECT aic_apply_best('s')")
    assert sorted(db.column("SELECT k::text FROM p")) == stored

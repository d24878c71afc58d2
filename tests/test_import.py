"""aic_import_constraints: from constraints that old rows break to rules that repair them."""

import pytest

from repairing import apply_and_undo, define, rows_of
from servers import Connection


def adopt(db: Connection, *tables: str) -> dict[str, int]:
    """Defines the tables' constraints as rules, and returns the audit."""
    define(db, db.value("SELECT aic_import_constraints(VARIADIC %s::regclass[])", list(tables)))
    return dict(db.rows("SELECT rule, violations FROM aic_audit('s')"))


@pytest.mark.parametrize(
    ("options", "orphans"),
    [
        ("", [(3, 9, None)]),
        ("ON DELETE RESTRICT ON UPDATE CASCADE", [(3, 9, None)]),
        ("ON DELETE CASCADE DEFERRABLE", [(3, 9, None)]),
        ("ON DELETE SET NULL", [(2, None, None), (3, 9, None)]),
        ("ON DELETE SET NULL (b)", [(2, 9, None), (3, 9, None)]),
        ("ON DELETE SET DEFAULT", [(2, 1, 1), (3, 9, None)]),
        ("MATCH FULL", []),
    ],
)
def test_a_foreign_key_is_repaired_and_validated(
    db: Connection, options: str, orphans: list[object]
) -> None:
    db.execute(f"""
        CREATE TABLE p (x bigint, y int, PRIMARY KEY (y, x)); INSERT INTO p VALUES (1, 1);
        CREATE TABLE c (id int, a int DEFAULT 1, b int DEFAULT 1);
        INSERT INTO c VALUES (1, 1, 1), (2, 9, 9), (3, 9, NULL);
        ALTER TABLE c ADD CONSTRAINT fk FOREIGN KEY (a, b)
            REFERENCES p (x, y) {options} NOT VALID""")
    assert adopt(db, "c")["fk"] >= 1
    db.execute("SELECT aic_apply_best('s'); ALTER TABLE c VALIDATE CONSTRAINT fk")
    assert rows_of(db, "c") == [(1, 1, 1), *orphans]


def test_a_check_is_repaired_and_validated(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int, flags int, note text);
        INSERT INTO t VALUES (1, 0, 'a'), (2, 2, 'a'), (3, NULL, NULL), (4, 0, 'x;=>');
        ALTER TABLE t ADD CONSTRAINT "Low bits" CHECK (flags | 1 = 1) NOT VALID,
                      ADD CONSTRAINT plain CHECK (note NOT IN ('x;=>', '--')) NOT VALID""")
    assert adopt(db, "t") == {"Low bits": 1, "plain": 1}
    db.execute("""SELECT aic_apply_best('s');
        ALTER TABLE t VALIDATE CONSTRAINT "Low bits", VALIDATE CONSTRAINT plain""")
    assert db.column("SELECT id FROM t ORDER BY 1") == [1, 3]


@pytest.mark.parametrize(
    ("create", "left"),
    [
        ("ALTER TABLE t ADD CONSTRAINT k UNIQUE (a)", 4),
        ("ALTER TABLE t ADD CONSTRAINT k UNIQUE (a, b)", 5),
        ("ALTER TABLE t ADD CONSTRAINT k UNIQUE NULLS NOT DISTINCT (a)", 3),
        ("CREATE UNIQUE INDEX k ON t (lower(a))", 3),
        ("CREATE UNIQUE INDEX k ON t (lower(a)) INCLUDE (b) WHERE b = 1", 4),
    ],
)
@pytest.mark.parametrize("key", ["", "PRIMARY KEY"])
def test_an_imported_key_means_what_the_index_does(
    db: Connection, create: str, left: int, key: str
) -> None:
    db.execute(f"CREATE TABLE t (id serial {key}, a text, b int); {create}")
    assert adopt(db, "t")["k"] == 0
    db.execute("ALTER TABLE t DROP CONSTRAINT k" if "ALTER" in create else "DROP INDEX k")
    db.execute("""INSERT INTO t (a, b)
        VALUES ('x', 1), ('x', 1), ('x', 2), ('X', 1), (NULL, 1), (NULL, 1)""")
    assert len(apply_and_undo(db, "t")[0]) == left
    db.execute(f"SELECT aic_apply_best('s'); {create}")


def test_names_that_clash_or_need_quotes(db: Connection) -> None:
    db.execute("""
        CREATE SCHEMA "S 1";
        CREATE TABLE "S 1"."order" (
            "select" int PRIMARY KEY, a int REFERENCES "S 1"."order", b int, c int, p int,
            CONSTRAINT positive CHECK (a > 0 AND b > c AND p > 0));
        CREATE TABLE other (n int CONSTRAINT positive CHECK (n > 0)) PARTITION BY LIST (n);
        CREATE TABLE part PARTITION OF other DEFAULT;
        CREATE TABLE bare (n int)""")
    audit = adopt(db, '"S 1"."order"', "other", "other", "bare")
    assert len(audit) == 4
    assert {"order_pkey", "order_a_fkey", "positive"} < audit.keys()


def test_keys_of_partitioned_tables_are_imported_once(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY) PARTITION BY HASH (id);
        CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        CREATE TABLE c (p int REFERENCES p);
        INSERT INTO p VALUES (1), (3); INSERT INTO c TABLE p""")
    assert adopt(db, "p", "c") == {"p_pkey": 0, "c_p_fkey": 0}


def test_a_schema_with_the_keys_of_its_partitions(db: Connection) -> None:
    db.execute("""
        CREATE SCHEMA app; SET search_path = app, public;
        CREATE TABLE teams (id int PRIMARY KEY);
        CREATE TABLE fees (id int CONSTRAINT positive CHECK (id > 0), team_id int)
            PARTITION BY RANGE (id);
        CREATE TABLE early_fees PARTITION OF fees DEFAULT;
        CREATE VIEW all_fees AS TABLE fees;
        CREATE TABLE public.elsewhere (id int PRIMARY KEY);
        INSERT INTO fees VALUES (1, 7);
        ALTER TABLE early_fees ADD CONSTRAINT has_team FOREIGN KEY (team_id) REFERENCES teams
            ON DELETE RESTRICT NOT VALID""")

    text = db.value("SELECT aic_import_schema('app')")
    assert text == db.value("SELECT aic_import_constraints('fees', 'teams')")
    assert "-- The key says RESTRICT" in text

    define(db, text)
    audit = db.rows("SELECT rule, violations FROM aic_audit('s')")
    assert audit == [("positive", 0), ("has_team", 1), ("teams_pkey", 0)]
    db.fails("22023", "SELECT aic_import_schema(NULL)")


@pytest.mark.parametrize("key", ["email", "lower(email)"])
@pytest.mark.parametrize(
    "source", ["aic_import_constraints('t')", "(SELECT string_agg(rule, ' ') FROM aic_suggest())"]
)
def test_an_invalid_unique_index_can_be_built_after_the_repair(
    db: Connection, key: str, source: str
) -> None:
    db.execute("CREATE TABLE t (email text); INSERT INTO t VALUES ('a'), ('a'), ('a'), ('b')")
    db.fails("23505", f"CREATE UNIQUE INDEX CONCURRENTLY k ON t ({key})")
    assert db.rows("SELECT kind, violations FROM aic_suggest()") == [("declared", 3)]

    define(db, db.value(f"SELECT {source}"))
    assert db.rows("SELECT rule, violations FROM aic_audit('s')") == [("k", 3)]
    db.execute("SELECT aic_apply_best('s'); REINDEX INDEX k")
    assert db.value("SELECT count(email) FROM t") == 2


def test_the_hint_for_a_column_that_a_trigger_fills_works(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY, slug text NOT NULL);
        CREATE TABLE c AS SELECT 1 AS p;
        CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN new.slug := 'p' || new.id; RETURN new; END $$;
        CREATE TRIGGER fill BEFORE INSERT ON p FOR EACH ROW EXECUTE FUNCTION fill()""")
    rule = "c, NOT p(id = c.p) => INSERT p"

    hint = db.fails("42P17", "SELECT aic_define('s', %s)", rule).message_hint or ""
    db.execute(hint[hint.index("ALTER TABLE") :].replace("...", "''"))
    define(db, rule)
    db.execute("SELECT aic_apply_best('s')")
    assert db.rows("TABLE p") == [(1, "p1")]


# Valid constraints, with rows that a plain `=` or a plain table name would take for violations.
KEPT_CONSTRAINTS = {
    "padded key": """
        CREATE TABLE p (k char(3) PRIMARY KEY); CREATE TABLE c (k text REFERENCES p);
        INSERT INTO p VALUES ('a'); INSERT INTO c VALUES ('a  ')""",
    "inexact key": """
        CREATE TABLE p (k real PRIMARY KEY); CREATE TABLE c (k numeric REFERENCES p);
        INSERT INTO p VALUES (1.1); INSERT INTO c VALUES (1.1)""",
    "two collations": """
        CREATE TABLE p (k text COLLATE "POSIX" PRIMARY KEY);
        CREATE TABLE c (k text COLLATE "C" REFERENCES p);
        INSERT INTO p VALUES ('a'); INSERT INTO c VALUES ('a')""",
    "hidden operator": """
        CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext;
        CREATE TABLE p (k ext.citext PRIMARY KEY); CREATE TABLE c (k ext.citext REFERENCES p);
        INSERT INTO p VALUES ('Ann'); INSERT INTO c VALUES ('ann'), (NULL)""",
    "operator class": """
        CREATE EXTENSION citext; CREATE TABLE c (k citext); CREATE UNIQUE INDEX ON c (k text_ops);
        INSERT INTO c VALUES ('a'), ('A')""",
    "heirs": """
        CREATE TABLE p (k int PRIMARY KEY);
        CREATE TABLE c (k int UNIQUE REFERENCES p CHECK (k > 0) NO INHERIT);
        CREATE TABLE heir () INHERITS (c); INSERT INTO heir VALUES (-1), (-1)""",
}


@pytest.mark.parametrize("case", KEPT_CONSTRAINTS)
def test_a_valid_constraint_has_no_violations(db: Connection, case: str) -> None:
    db.execute(KEPT_CONSTRAINTS[case])
    assert set(adopt(db, "c").values()) == {0}


@pytest.mark.parametrize("case", ["padded key", "inexact key", "hidden operator", "heirs"])
def test_a_suggested_key_agrees_with_its_validation(db: Connection, case: str) -> None:
    db.execute(KEPT_CONSTRAINTS[case])
    db.execute("ALTER TABLE c DROP CONSTRAINT c_k_fkey; INSERT INTO c VALUES ('7')")
    db.execute("ALTER TABLE c ADD FOREIGN KEY (k) REFERENCES p NOT VALID")
    [(rule, count)] = db.rows("SELECT rule, violations FROM aic_suggest() WHERE kind = 'declared'")
    define(db, rule)

    assert (count, db.value("SELECT cost FROM aic_apply_best('s')")) == (1, 1)
    db.execute("ALTER TABLE c VALIDATE CONSTRAINT c_k_fkey")

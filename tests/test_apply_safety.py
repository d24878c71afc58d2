"""Applying changes the listed rows and no others, and takes no lock that SQL would not give."""

from collections.abc import Callable

import pytest

from repairing import apply_and_undo, define, rows_of
from servers import Connection, Database

FAMILY = """
    CREATE TABLE p (id int PRIMARY KEY, code int UNIQUE, n int);
    CREATE TABLE c (id int PRIMARY KEY, code int REFERENCES p (code) {});
    INSERT INTO p VALUES (1, 1, 1); INSERT INTO c VALUES (1, 1)"""


def trigger(db: Connection, when: str, body: str) -> None:
    db.execute(f"""
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
        CREATE TRIGGER fire {when} FOR EACH ROW EXECUTE FUNCTION fire()""")


@pytest.mark.parametrize("action", ["ON UPDATE CASCADE", "ON UPDATE SET NULL"])
def test_a_cascade_that_is_not_listed_is_refused(db: Connection, action: str) -> None:
    db.execute(f"SET track_counts = off; {FAMILY.format(action)}")
    trigger(db, "BEFORE UPDATE ON p", "NEW.code := NEW.code + 1; RETURN NEW")
    define(db, "p WHERE n = 0 => UPDATE p SET n = 1")
    db.execute("ALTER TABLE p DISABLE TRIGGER fire; UPDATE p SET n = 0")
    db.execute("ALTER TABLE p ENABLE TRIGGER fire")
    assert "public.c" in (db.fails("55000", "SELECT aic_apply_best('s')").message_primary or "")
    assert rows_of(db, "c") == [(1, 1)]


def test_a_cascade_that_is_not_listed_fails_the_commit(db: Connection) -> None:
    db.execute(FAMILY.format("ON DELETE CASCADE"))
    trigger(db, "BEFORE DELETE ON p", "INSERT INTO c VALUES (2, OLD.code); RETURN OLD")
    db.enforce("s", "p WHERE n = 0 => DELETE p")
    db.fails("55000", "UPDATE p SET n = 0")
    assert rows_of(db, "c") == [(1, 1)]


def test_a_cascade_that_is_not_listed_fails_the_undo(db: Connection) -> None:
    db.execute(FAMILY.format("ON UPDATE CASCADE"))
    define(db, "p WHERE n = 1 => UPDATE p SET n = 2")
    db.execute("SELECT aic_apply_best('s')")
    trigger(db, "BEFORE UPDATE ON p", "NEW.code := 5; RETURN NEW")
    db.fails("55000", "SELECT aic_undo(1)")


def test_a_trigger_s_own_writes_may_cascade(db: Connection) -> None:
    db.execute(FAMILY.format("ON DELETE CASCADE"))
    db.execute("CREATE TABLE t AS SELECT 1 AS id")
    trigger(db, "AFTER DELETE ON t", "DELETE FROM p; RETURN NULL")
    define(db, "t => DELETE t")
    db.execute("SELECT aic_apply_best('s')")
    assert db.ids("t p c") == []


@pytest.mark.parametrize("layout", ["", "PARTITION BY HASH (id)"])
def test_a_cascade_may_write_rows_again_as_they_are(db: Connection, layout: str) -> None:
    db.execute(f"""
        CREATE TABLE p (size numeric PRIMARY KEY);
        CREATE TABLE c (id int, size numeric REFERENCES p ON UPDATE CASCADE) {layout}""")
    for part in range(2 if layout else 0):
        db.execute(
            f"CREATE TABLE c{part} PARTITION OF c FOR VALUES WITH (MODULUS 2, REMAINDER {part})"
        )
    db.execute("INSERT INTO p VALUES (5.0); INSERT INTO c SELECT generate_series(1, 9), 5")
    db.execute("UPDATE c SET size = 5.0 WHERE id < 3")
    define(db, "p WHERE scale(size) > 0 => UPDATE p SET size = trim_scale(size)")
    assert db.value("SELECT updated FROM aic_apply_best('s')") == 3


@pytest.mark.parametrize(
    ("event", "head", "noted"),
    [("DELETE", "DELETE c", 1), ("UPDATE", "UPDATE c SET p = NULL", 1), ("INSERT", "INSERT p", 7)],
)
def test_a_rewrite_rule_adds_its_statements(
    db: Connection, event: str, head: str, noted: int
) -> None:
    table, row = ("p", "NEW") if event == "INSERT" else ("c", "OLD")
    db.execute(f"""
        CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (id int PRIMARY KEY, p int);
        CREATE TABLE trail (id int); INSERT INTO c VALUES (1, 7), (2, NULL);
        CREATE RULE r AS ON {event} TO {table} DO ALSO INSERT INTO trail VALUES ({row}.id)""")
    define(db, f"c, NOT p(id = c.p) => {head}")
    apply_and_undo(db, "p", "c")
    assert set(db.ids("trail")) == {noted}


def test_rewrite_rules_keep_an_order_that_keys_accept(db: Connection) -> None:
    db.execute(FAMILY.format("ON DELETE SET NULL"))
    db.execute("CREATE RULE r AS ON DELETE TO p DO ALSO NOTIFY gone")
    define(db, "p(n = 1) => DELETE p")
    assert apply_and_undo(db, "p", "c") == [[], [(1, None)]]
    define(db, "p(n = 1) => DELETE p; NOT p(n = 2) => INSERT p(id = 1)")
    db.execute("DELETE FROM c")
    assert apply_and_undo(db, "p") == [[(1, None, 2)]]


@pytest.mark.parametrize(
    ("event", "head"), [("DELETE", "DELETE t"), ("UPDATE", "UPDATE t SET n = 0")]
)
def test_a_rule_that_protects_some_rows(db: Connection, event: str, head: str) -> None:
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 2);
        CREATE RULE r AS ON {event} TO t WHERE OLD.id = 1 DO INSTEAD NOTHING""")
    define(db, f"t(n = 2) => {head}")
    apply_and_undo(db, "t")
    define(db, f"t(n = 1) => {head}")
    db.fails("55000", "SELECT aic_apply_best('s')")


@pytest.mark.parametrize("head", ["DELETE t", "UPDATE t SET n = 2"])
def test_an_undo_stores_nothing_that_a_domain_forbids(db: Connection, head: str) -> None:
    db.execute("CREATE DOMAIN d AS int; CREATE TABLE t (n d); INSERT INTO t VALUES (1)")
    define(db, f"t(n = 1) => {head}")
    db.execute("SELECT aic_apply_best('s'); ALTER DOMAIN d ADD CONSTRAINT big CHECK (VALUE > 1)")
    assert '"big"' in (db.fails("55000", "SELECT aic_undo(1)").message_detail or "")


@pytest.mark.parametrize("rights", ["SELECT", "SELECT, INSERT"])
def test_a_reader_makes_no_writer_wait(
    db: Connection, database: Database, new_role: Callable[..., str], rights: str
) -> None:
    role = new_role()
    db.execute(f"""
        CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c AS SELECT 1 AS p;
        GRANT {rights} ON p TO {role}; GRANT ALL ON c TO {role}; SET ROLE {role}""")
    define(db, "c, NOT p(id = c.p) => DELETE c")
    other = database.connect(options="-c lock_timeout=50ms")
    with db.transaction():
        assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1
        other.execute("INSERT INTO p VALUES (2)")
        other.fails("55P03", "INSERT INTO c VALUES (2)")


SQUADS = """
    CREATE TABLE teams (id int PRIMARY KEY); CREATE TABLE players (id int PRIMARY KEY, team int);
    CREATE FUNCTION squad(int) RETURNS bigint STABLE LANGUAGE sql
        AS 'SELECT count(*) FROM players WHERE team = $1';
    INSERT INTO teams VALUES (1), (2); INSERT INTO players VALUES (1, 1), (2, 2), (3, 2)"""


def test_a_repair_breaks_no_rule_through_a_function(db: Connection) -> None:
    db.execute(SQUADS)
    define(db, "players(id = 1) p => DELETE p; manned: teams t WHERE squad(t.id) = 0")
    assert '"manned"' in (db.fails("55000", "SELECT aic_apply_best('s')").message_primary or "")
    define(db, "players(id = 2) p => DELETE p; manned: teams t WHERE squad(t.id) = 0")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1


@pytest.mark.parametrize(
    ("key", "bounds"),
    [
        ("LIST (zone)", ["FOR VALUES IN (1, NULL)", "FOR VALUES IN (2)"]),
        ("RANGE (zone, id)", ["DEFAULT", "FOR VALUES FROM (2, 0) TO (3, 0)"]),
        ("LIST ((zone % 2))", ["FOR VALUES IN (1, NULL)", "FOR VALUES IN (0)"]),
        ("HASH (zone)", [f"FOR VALUES WITH (MODULUS 4, REMAINDER {n})" for n in (0, 2)]),
    ],
)
@pytest.mark.parametrize("head", ["DELETE t", "UPDATE t SET spam = false"])
def test_only_the_partition_of_a_row_is_searched(
    db: Connection, new_role: Callable[..., str], key: str, bounds: list[str], head: str
) -> None:
    role = new_role()
    db.execute(f"""
        CREATE TABLE t (id int, zone int, spam bool) PARTITION BY {key};
        CREATE TABLE hit PARTITION OF t {bounds[0]}; CREATE TABLE other PARTITION OF t {bounds[1]};
        INSERT INTO t SELECT n, CASE WHEN n > 9 THEN 1 + n % 2 END, n % 2 = 0 OR n < 10
        FROM generate_series(1, 2000) n;
        GRANT ALL ON t TO {role}; SET ROLE {role}""")
    define(db, f"t WHERE spam => {head}")
    fetched = "SELECT pg_stat_get_xact_blocks_fetched('other'::regclass)"
    with db.transaction():
        before = db.value(fetched)
        assert db.value("SELECT cost FROM aic_apply_best('s')") == 1005
        assert db.value(fetched) - before < 100

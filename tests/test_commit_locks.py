"""Commits lock join values: equal ones must meet, however they are spelled, and no others."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from servers import Connection, Database, wait_until_blocking

IMPATIENT = "SET LOCAL lock_timeout = 30; "
CHECK = "; SET CONSTRAINTS ALL IMMEDIATE"
# These joins count as having no equality, so unequal values may wait as well.
WITHOUT_COMMON_HASH = [
    ("date", "timestamp"),
    ("timestamptz", "date"),
    ("money", "money"),
    ("bit(2)", "varbit"),
]


@pytest.mark.parametrize(
    ("parent_type", "parent", "child_type", "child", "other"),
    [
        ("int", "-1", "bigint", "-1", "2"),
        ("bigint", "-1", "smallint", "-1", "2"),
        ("numeric", "1.00", "numeric", "1", "2"),
        ("numeric", "1.0", "int", "1", "2"),
        ("int", "1", "numeric", "1.0", "2"),
        ("float8", "-0", "float4", "0", "2"),
        ("float8", "NaN", "float8", "NaN", "2"),
        ("text", "a", "varchar(5)", "a", "b"),
        ("char(3)", "a", "char(5)", "a", "b"),
        ("text", "a", "char(5)", "a", "b"),
        ("name", "a", "text", "a", "b"),
        ("interval", "1 day", "interval", "24 hours", "1 hour"),
        ("date", "2020-01-01", "timestamp", "2020-01-01 00:00", "2021-01-01"),
        ("timestamptz", "2020-01-01 00:00Z", "date", "2020-01-01", "2021-01-01"),
        ("jsonb", '{"a": 1.0}', "jsonb", '{"a": 1}', "2"),
        ("numeric[]", "{1.0}", "numeric[]", "{1}", "{2}"),
        ("inet", "10.0.0.0/8", "cidr", "10.0.0.0/8", "11.0.0.0/8"),
        ("money", "1", "money", "1", "2"),
        ("bit(2)", "01", "varbit", "01", "10"),
        ("code", "1", "int", "1", "2"),
        ("mood", "sad", "mood", "sad", "glad"),
        ("pair", "(1.0,2)", "pair", "(1,2)", "(2,2)"),
    ],
)
def test_equal_values_take_turns_and_others_do_not(
    db: Connection,
    database: Database,
    parent_type: str,
    parent: str,
    child_type: str,
    child: str,
    other: str,
) -> None:
    db.execute(f"""
        CREATE DOMAIN code AS bigint; CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TYPE pair AS (a numeric, b int);
        CREATE TABLE parent (id int, key {parent_type} PRIMARY KEY);
        CREATE TABLE child (id int, key {child_type}); CREATE INDEX ON child (key);
        INSERT INTO parent VALUES (1, '{parent}'), (2, '{other}')""")
    db.enforce("s", "child c, NOT parent(key = c.key) => DELETE c")
    second = database.connect()
    db.execute(f"BEGIN; INSERT INTO child VALUES (1, '{child}')" + CHECK)
    second.fails("55P03", IMPATIENT + "DELETE FROM parent WHERE id = 1" + CHECK)
    if (parent_type, child_type) not in WITHOUT_COMMON_HASH:
        second.execute(IMPATIENT + "DELETE FROM parent WHERE id = 2" + CHECK)
    db.execute("COMMIT")
    second.execute("DELETE FROM parent")
    assert db.ids("child") == []


@pytest.mark.parametrize(
    ("rule", "first", "second"),
    [
        ("t a, t(k = a.k) b WHERE a.id < b.id", "(1, 1, 1)", "(2, 2, 1)"),
        ("t a, t(k = a.k, v = a.v) b WHERE a.id < b.id", "(1, 1, 1)", "(2, 1, 2)"),
        ("t a, t(k = a.k) b WHERE a.id < b.id", "(1, NULL, 1)", "(2, NULL, 1)"),
        ("t a, t(k = a.k) b WHERE a.id < b.id AND a.v = 1 AND b.v = 1", "(1, 1, 1)", "(2, 1, 0)"),
        ("t a, t b WHERE a.k % 10 = b.k % 10 AND a.id < b.id", "(1, 1, 1)", "(2, 2, 1)"),
        ("t WHERE t.k < 0", "(1, 1, 1)", "(2, 1, 1)"),
        ("NOT t(WHERE id = 0)", "(1, 1, 1)", "(2, 1, 1)"),
        ("t a, NOT t(id = a.k) b", "(1, 0, 1)", "(2, 0, 1)"),
        ("t a, t(id = a.k) b WHERE a.v <> b.v", "(1, 0, 1)", "(2, 0, 1)"),
    ],
)
def test_rows_that_cannot_break_a_rule_together_do_not_wait(
    db: Connection, database: Database, rule: str, first: str, second: str
) -> None:
    db.execute("CREATE TABLE t (id int PRIMARY KEY, k int, v int)")
    db.execute("INSERT INTO t VALUES (0, 0, 1)")
    db.enforce("s", rule, "reject")
    db.execute(f"BEGIN; INSERT INTO t VALUES {first}" + CHECK)
    database.connect().execute(IMPATIENT + f"INSERT INTO t VALUES {second}" + CHECK)
    db.execute("COMMIT")
    assert db.ids("t") == [0, 1, 2]


def test_a_rolled_back_check_takes_its_locks_again(
    enforced_shop: Connection, database: Database
) -> None:
    enforced_shop.execute(
        f"BEGIN; INSERT INTO orders VALUES (30, 1); SAVEPOINT a {CHECK}; ROLLBACK TO a {CHECK}"
    )
    database.connect().fails("55P03", IMPATIENT + "DELETE FROM customers WHERE id = 1" + CHECK)


def test_an_open_writer_does_not_delay_unrelated_work(
    enforced_shop: Connection, database: Database
) -> None:
    enforced_shop.execute("BEGIN; LOCK orders; DELETE FROM customers WHERE id = 1" + CHECK)
    other = database.connect()
    other.execute(IMPATIENT + "CREATE TABLE unrelated (id int); ALTER TABLE unrelated ADD x int")
    other.execute(IMPATIENT + "SELECT aic_define('other', 'unrelated u => DELETE u')")
    assert other.column("SELECT name FROM aic_rule_sets ORDER BY 1") == ["other", "shop"]


def test_two_checks_in_full_take_turns(db: Connection, database: Database) -> None:
    db.execute("""
        CREATE TABLE orders AS SELECT 1 AS k; CREATE TABLE members AS SELECT 1 AS k;
        CREATE TABLE guests AS SELECT 1 AS k;
        CREATE VIEW buyers AS TABLE members UNION ALL TABLE guests""")
    db.enforce("s", "orders o, NOT buyers(k = o.k)", "reject")
    db.execute("BEGIN; DELETE FROM members" + CHECK)
    database.connect().fails("55P03", IMPATIENT + "DELETE FROM guests" + CHECK)


def test_applying_lets_a_writer_take_its_tables_in_any_order(
    enforced_shop: Connection, database: Database
) -> None:
    writer = database.connect()
    with ThreadPoolExecutor(1) as pool:
        with writer.transaction():
            writer.execute("LOCK lines IN ROW EXCLUSIVE MODE")
            call = pool.submit(enforced_shop.execute, "SELECT aic_apply_best('shop')")
            wait_until_blocking(writer, enforced_shop.info.backend_pid)
            writer.execute("LOCK customers, orders IN ROW EXCLUSIVE MODE NOWAIT")
        call.result()

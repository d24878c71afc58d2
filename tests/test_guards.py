"""A cast or a division runs only on the rows that the rule's other conditions let through."""

import pytest

from repairing import actions, define
from servers import Connection

TABLES = """
    CREATE TABLE posts (id int PRIMARY KEY, hidden bool);
    CREATE TABLE likes (id int PRIMARY KEY, kind text, target text);
    INSERT INTO posts VALUES (1, false), (2, false);
    INSERT INTO likes VALUES (1, 'post', '1'), (2, 'page', 'about-us')"""
HIDE = "posts p WHERE p.id = 2 AND p.hidden IS NULL => DELETE p"
RULES = [
    "likes l, NOT posts(id = l.target::int) WHERE l.kind = 'post' => DELETE l",
    "likes(kind = 'post') l, NOT posts(id = l.target::int) => DELETE l",
    "likes(WHERE target ~ '^[0-9]+$') l, NOT posts(id = l.target::int) => DELETE l",
    "likes l, NOT posts(WHERE id = l.target::int) WHERE l.kind = 'post' => DELETE l",
    "likes l, NOT posts(id = CASE l.kind WHEN 'post' THEN l.target::int END) => DELETE l",
    "likes l, NOT posts(id = l.target::int) WHERE l.kind IN ('post', 'reply') => DELETE l",
]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("shortcuts", ["on", "off"])
def test_a_repair_keeps_to_the_guard(db: Connection, rule: str, shortcuts: str) -> None:
    db.execute(f"""
        {TABLES}; UPDATE posts SET hidden = NULL WHERE id = 2;
        SET aic.enable_shortcuts = {shortcuts};
        INSERT INTO likes VALUES (3, 'post', '2'), (4, 'post', '9')""")
    define(db, f"{rule}; {HIDE}")
    assert db.column("SELECT violations FROM aic_audit('s')") == [1, 1]

    deleted = sorted((action["table"], action["row"]["id"]) for action in actions(db))
    assert deleted == [("public.likes", 3), ("public.likes", 4), ("public.posts", 2)]


@pytest.mark.parametrize("rule", RULES)
def test_a_commit_keeps_to_the_guard(db: Connection, rule: str) -> None:
    db.execute(TABLES)
    db.enforce("s", rule)

    db.execute("INSERT INTO likes VALUES (3, 'page', 'home'), (4, 'post', '9'), (5, 'post', '2')")
    db.execute("UPDATE likes SET kind = 'page', target = 'news' WHERE id = 5")
    db.execute("DELETE FROM posts")
    assert db.ids("likes") == [2, 3, 5]


def test_a_guarded_join_of_two_rows(db: Connection) -> None:
    db.execute(TABLES)
    db.enforce(
        "s", "likes(kind = 'post') l, posts(id = l.target::int) p WHERE p.hidden => DELETE l"
    )
    db.execute("INSERT INTO likes VALUES (3, 'page', 'home'); UPDATE posts SET hidden = true")
    assert db.ids("likes") == [2, 3]


def test_a_value_is_computed_for_violations_only(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, parts int, share int);
        INSERT INTO t VALUES (1, 0, NULL), (2, 4, NULL)""")
    define(db, "t WHERE parts > 0 AND share IS NULL => UPDATE t SET share = 100 / parts")
    assert [action["set"] for action in actions(db)] == [{"share": 25}]


def test_a_function_that_is_not_parallel_safe_stays_in_the_leader(db: Connection) -> None:
    db.execute("""
        CREATE FUNCTION number(t text) RETURNS int IMMUTABLE PARALLEL UNSAFE LANGUAGE plpgsql AS $$
        BEGIN RETURN t::int; EXCEPTION WHEN invalid_text_representation THEN RETURN NULL; END $$;
        CREATE TABLE steps (id int PRIMARY KEY, after text);
        INSERT INTO steps SELECT n, n - 1 FROM generate_series(1, 12) n;
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
        SET min_parallel_table_scan_size = 0""")
    define(db, "steps s, NOT steps(id = number(s.after)) => DELETE s")
    assert len(actions(db)) == 12


@pytest.mark.parametrize("mend", ["UPDATE t SET b = 1", "DELETE FROM t"])
def test_a_value_that_is_gone_by_the_commit_raises_no_error(db: Connection, mend: str) -> None:
    db.execute(
        "CREATE TABLE p AS SELECT 1 AS id; CREATE TABLE t (id int PRIMARY KEY, a int, b int)"
    )
    db.enforce("s", "t, NOT p(id = t.a / t.b)", "reject")
    db.execute(f"INSERT INTO t VALUES (1, 1, 0); {mend}")
    db.fails("22012", "INSERT INTO t VALUES (2, 1, 0)")
    db.fails("23000", "INSERT INTO t VALUES (2, 5, 0); UPDATE t SET b = 1")

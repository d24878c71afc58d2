"""Limits end a call with an error that names them, and leave the session fit for more."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import psycopg
import pytest
from psycopg.types.json import Jsonb

from repairing import define
from servers import Connection, Database, wait_for

TRIPLES = "triples: t a, t b, t c WHERE a.n < b.n AND b.n + a.n < c.n => DELETE a | DELETE c"
CALLS = [
    "aic_repairs('s')",
    "aic_ground('s')",
    "aic_conflicts('s')",
    "aic_count_repairs('s')",
    "aic_certain(NULL::t, 's')",
    "aic_apply_best('s')",
]


def numbers(db: Connection, count: int) -> None:
    db.execute(f"""
        CREATE TABLE t (n bigint PRIMARY KEY); INSERT INTO t SELECT generate_series(1, {count});
        ANALYZE t""")


def reaches(db: Connection, setting: str, call: str) -> str:
    error = db.fails("54000", f"SELECT {call}")
    assert setting in (error.message_primary or ""), call
    return f"{error.message_primary} {error.message_detail} {error.context}"


def pigeons(holes: int) -> str:
    """A program that has no repair, which a SAT solver takes exponentially long to see."""
    birds, nests = range(holes + 1), range(holes)
    rules = [" | ".join(f"in(n({p},{h}))" for h in nests) + "." for p in birds]
    pairs = [(p, q, h) for p in birds for q in range(p) for h in nests]
    return " ".join(rules + [f"false <- in(n({p},{h})), in(n({q},{h}))." for p, q, h in pairs])


def hitting_sets(db: Connection) -> None:
    """One conflict whose repairs are easy to find, but whose cheapest is hard to prove."""
    numbers(db, 150)
    random = Random(1)
    triples = ", ".join(str(tuple(random.sample(range(1, 151), 3))) for _ in range(900))
    db.execute(f"CREATE TABLE e (a int, b int, c int); INSERT INTO e VALUES {triples}")
    define(db, "e, t(n = e.a) x, t(n = e.b) y, t(n = e.c) z => DELETE x | DELETE y | DELETE z")


def test_defaults(db: Connection) -> None:
    db.execute("SELECT aic_audit()")
    names = ["memory_limit", "max_insert_depth", "commit_timeout", "progress_interval"]
    assert [db.value(f"SHOW aic.{name}") for name in names] == ["1GB", "1000", "1min", "10s"]
    db.fails("22023", "SET aic.memory_limit = -1")


def test_memory_limit_bounds_the_grounding(db: Connection) -> None:
    numbers(db, 400)
    define(db, TRIPLES)
    db.execute("SET aic.memory_limit = '4MB'")
    for call in CALLS:
        assert '"s"' in reaches(db, "aic.memory_limit", call)

    # Each call fails with 4 MB in hand.
    before = db.memory()
    for call in CALLS:
        reaches(db, "aic.memory_limit", call)
    assert db.memory() - before < 8 * 1024, "failed calls keep their memory"

    define(db, "t(n = 1) => DELETE t")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1


def test_memory_limit_bounds_the_result(db: Connection) -> None:
    numbers(db, 80)
    define(db, "t a, t(n = a.n + 40) b => DELETE a | DELETE b")
    db.execute("SET aic.memory_limit = '4MB'")
    reaches(db, "aic.memory_limit", "aic_repairs('s', max_repairs => NULL)")
    choices = " ".join(f"in(a{n}) | in(b{n})." for n in range(40))
    reaches(db, "aic.memory_limit", f"aic_solve('{{}}', '{choices}')")
    assert len(db.rows("SELECT aic_repairs('s')")) == 10


def test_clean_rows_take_no_memory(db: Connection) -> None:
    numbers(db, 200_000)
    define(
        db, "t a, NOT t(n = a.n - 1) b WHERE a.n > 199990 => DELETE a; t(n = 199995) => DELETE t"
    )
    db.execute("SET aic.memory_limit = '1MB'")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 6


def test_a_large_group_of_duplicates_is_not_grounded_in_pairs(db: Connection) -> None:
    numbers(db, 10_000)
    db.execute("ALTER TABLE t ADD k int DEFAULT 0; SET aic.memory_limit = '32MB'")
    for rule in ["a.n < b.n => DELETE b", "a.n <> b.n => DELETE a | DELETE b"]:
        define(db, f"t a, t(k = a.k) b WHERE {rule}")
        assert db.value("SELECT r->'cost' FROM aic_repairs('s', max_repairs => 1) r") == 9999


def test_depth_of_insertions(db: Connection) -> None:
    numbers(db, 1)
    define(db, "grow: t a, NOT t(n = a.n + 1) b WHERE a.n < 21 => INSERT b")
    db.execute("SET aic.max_insert_depth = 10")
    for call in CALLS:
        assert "grow" in reaches(db, "aic.max_insert_depth", call)
    db.execute("SET aic.max_insert_depth = 20")
    assert db.value("SELECT inserted FROM aic_apply_best('s')") == 20


def test_an_endless_chain_that_no_head_offers_does_no_harm(db: Connection) -> None:
    numbers(db, 3)
    define(db, "t a, NOT t(n = a.n + 1) b => DELETE a")
    assert db.value("SELECT r->'cost' FROM aic_repairs('s') r") == 3
    assert db.value("SELECT bool_and(holds) FROM aic_repairs('s') r, aic_check(r)")
    reaches(db, "aic.max_insert_depth", "aic_repairs('s', 'minimal')")


def test_updates_that_copy_from_each_other_come_to_an_end(db: Connection) -> None:
    db.execute("CREATE TABLE t (id int PRIMARY KEY, n bigint); INSERT INTO t VALUES (1, 0), (2, 0)")
    define(db, "t a, t b WHERE a.id <> b.id AND a.n <= b.n => UPDATE a SET n = b.n + 1")
    db.execute("SET aic.memory_limit = '16MB'; SET aic.max_insert_depth = 50")
    assert db.rows("SELECT aic_repairs('s')") == []
    assert "a cell changes only once" in db.value("SELECT problem FROM aic_conflicts('s')")


def test_a_spent_budget_gives_a_true_repair_but_no_exact_answer(db: Connection) -> None:
    hitting_sets(db)
    db.execute("SET aic.search_budget = 20000")
    repair = db.value("SELECT aic_repairs('s', max_repairs => 1)")
    assert not repair["optimal"]
    assert db.value("SELECT aic_repairs('s', max_repairs => 1)") == repair
    assert db.value("SELECT bool_and(holds) FROM aic_check(%s)", Jsonb(repair))
    for call in ["aic_count_repairs('s')", "aic_repairs('s', max_repairs => NULL)"]:
        reaches(db, "aic.search_budget", call)
    assert db.value("SELECT cost FROM aic_apply_best('s')") == repair["cost"]
    assert "aic.search_budget" in db.notices[-1]


def test_a_budget_that_ends_before_any_repair_is_an_error(db: Connection) -> None:
    db.execute("SET aic.search_budget = 1000")
    reaches(db, "aic.search_budget", f"aic_solve('{{}}', '{pigeons(12)}')")


def test_statement_timeout_ends_grounding_and_search(db: Connection) -> None:
    numbers(db, 5000)
    define(db, TRIPLES)
    db.execute("SET aic.search_budget = 2000000000; SET statement_timeout = '150ms'")
    for call in [*CALLS, "aic_audit('s')", f"aic_solve('{{}}', '{pigeons(14)}')"]:
        db.fails("57014", f"SELECT {call}")
    db.execute("RESET statement_timeout; DELETE FROM t WHERE n > 4")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1


@pytest.mark.parametrize(("how", "sqlstate"), [("cancel", "57014"), ("terminate", "57P01")])
def test_a_search_can_be_stopped(
    db: Connection, database: Database, how: str, sqlstate: str
) -> None:
    worker = database.connect()
    pid = worker.info.backend_pid
    worker.execute("SET aic.search_budget = 2000000000")
    with ThreadPoolExecutor() as pool:
        search = pool.submit(worker.execute, "SELECT aic_solve('{}', %s)", [pigeons(14)])
        running = "state = 'active' AND query_start < now() - interval '200ms'"
        wait_for(db, f"SELECT {running} FROM pg_stat_activity WHERE pid = %s", pid)
        db.execute(f"SELECT pg_{how}_backend(%s)", [pid])
        error = search.exception()
    assert isinstance(error, psycopg.Error)
    assert error.sqlstate == sqlstate
    assert db.value("SELECT aic_solve('{a}', 'a -> -a.')") == ["-a"]


def test_progress_notices(db: Connection) -> None:
    numbers(db, 3000)
    define(db, "t a, NOT t(n = a.n - 1) b => DELETE a")
    db.execute("SET aic.progress_interval = 0; SELECT aic_count_repairs('s')")
    assert db.notices == []
    db.execute("SET aic.progress_interval = '1ms'; SELECT aic_count_repairs('s')")
    assert any("rows in reach" in notice for notice in db.notices)

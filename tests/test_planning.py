"""Which rows a call or a commit reads, whom it waits for, and which indexes it asks for."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from repairing import actions, define
from servers import Connection, Database, wait_for

CHECK = "SET CONSTRAINTS ALL IMMEDIATE"
ROWS_READ = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace"""

WALLETS = """
    CREATE TABLE wallets (id int PRIMARY KEY, balance int);
    CREATE TABLE payments (id int PRIMARY KEY, wallet int, note text);
    CREATE INDEX ON payments (wallet); INSERT INTO wallets VALUES (1, 10), (2, 10);
    INSERT INTO payments SELECT n, 1 FROM generate_series(1, 2000) n; ANALYZE wallets, payments"""
MONEY = "payments p, NOT wallets(id = p.wallet); wallets w WHERE w.balance < 0"

SITES = """
    CREATE TABLE sites (id int PRIMARY KEY, tenant int);
    CREATE TABLE jobs (id int PRIMARY KEY, site int);
    CREATE TABLE hours (id int PRIMARY KEY, tenant int, site int, job int);
    CREATE INDEX ON jobs (site); CREATE INDEX ON hours (job);
    CREATE INDEX ON hours (tenant); CREATE INDEX ON sites (tenant);
    INSERT INTO sites SELECT n, n % 5 FROM generate_series(1, 3000) n;
    INSERT INTO jobs SELECT n, n FROM generate_series(1, 3000) n;
    INSERT INTO hours SELECT n, n % 5, n, n FROM generate_series(1, 3000) n;
    ANALYZE sites, jobs, hours"""
ONE_SITE = (
    "hours h, jobs(id = h.job) j, sites(id = j.site, tenant = h.tenant) WHERE h.site <> j.site"
)

LOGINS = """
    CREATE TABLE logins (id int PRIMARY KEY, tenant int, name text, up bool, span int4range);
    INSERT INTO logins SELECT n, 1, 'name' || n, true, int4range(n, n + 1)
    FROM generate_series(1, 3000) n; ANALYZE logins"""
# Conditions on two logins, each with the index that serves it.
CLASHES = {
    "a.tenant = b.tenant AND a.name = b.name": "(tenant, name)",
    "a.tenant = b.tenant AND lower(a.name) = lower(b.name)": "(tenant, lower(name))",
    "a.name = b.name AND a.up AND b.up": "(name) WHERE up",
    "b.name = a.name": "USING hash (name)",
    "a.span && b.span": "USING gist (span)",
}
NEW_LOGIN = "INSERT INTO logins VALUES (0, 1, 'new', true, '[0,1)')"


def rows_read(db: Connection, sql: str) -> int:
    """The rows and index entries that a statement and its check read. It is rolled back."""
    with db.transaction(force_rollback=True):
        db.execute("SET LOCAL max_parallel_workers_per_gather = 0")
        before = db.value(ROWS_READ)
        db.execute(f"{sql}; {CHECK}")
        return int(db.value(ROWS_READ) - before)


@pytest.mark.parametrize("clash", CLASHES)
def test_any_kind_of_index_serves_a_commit(db: Connection, clash: str) -> None:
    db.execute(
        f"{LOGINS}; CREATE INDEX ON logins (tenant); CREATE INDEX ON logins {CLASHES[clash]}"
    )
    db.execute("ANALYZE logins")
    db.enforce("s", f"logins a, logins b WHERE a.id < b.id AND {clash}", "reject", validate=False)
    assert not any("CREATE INDEX" in notice for notice in db.notices)
    assert rows_read(db, NEW_LOGIN) < 100


@pytest.mark.parametrize("clash", [clash for clash in CLASHES if "&&" not in clash])
def test_the_advised_index_serves_where_another_does_not(db: Connection, clash: str) -> None:
    db.execute(f"{LOGINS}; CREATE INDEX ON logins (upper(name))")
    db.execute("CREATE INDEX ON logins (name) WHERE NOT up")
    db.enforce("s", f"logins a, logins b WHERE a.id < b.id AND {clash}", "reject", validate=False)
    assert rows_read(db, NEW_LOGIN) >= 3000

    [advice] = re.findall(r"CREATE INDEX.*", "\n".join(db.notices))
    db.execute(f"{advice}; ANALYZE logins")
    assert rows_read(db, NEW_LOGIN) < 100


def test_the_index_advised_for_a_guarded_cast_keeps_the_guard(db: Connection) -> None:
    db.execute("""
        CREATE TABLE posts (id int PRIMARY KEY);
        CREATE TABLE likes (id int PRIMARY KEY, kind text, target text)""")
    db.enforce("s", "likes(kind = 'post') l, NOT posts(id = l.target::int) => DELETE l")
    [advice] = re.findall(r"CREATE INDEX.*", "\n".join(db.notices))
    db.execute(f"{advice}; INSERT INTO likes VALUES (1, 'page', 'about-us')")

    db.notices.clear()
    db.execute("SELECT aic_enforce('s', 'repair')")
    assert db.notices == []


def test_a_repair_searches_the_selective_one_of_two_indexes(db: Connection) -> None:
    db.execute("""
        CREATE TABLE orders (id int PRIMARY KEY, account int, spam bool);
        CREATE TABLE lines (id int PRIMARY KEY, account int, order_id int);
        INSERT INTO orders SELECT n, 1, n % 50 = 0 FROM generate_series(1, 3000) n;
        INSERT INTO lines SELECT n, 1, n FROM generate_series(1, 3000) n;
        CREATE INDEX ON lines (account); CREATE INDEX ON lines (order_id); ANALYZE orders, lines""")
    lines = "lines l, NOT orders(account = l.account, id = l.order_id) => DELETE l"
    define(db, f"orders o WHERE spam => DELETE o; {lines}")
    assert len(actions(db)) == 120
    assert rows_read(db, "SELECT aic_repairs('s')") < 8 * 3000


@pytest.mark.parametrize(
    "rule",
    [
        "hours h, NOT jobs(id = h.job + 9000) WHERE h.id = 5 => DELETE h",
        "hours(id = 5) h, NOT sites(id = h.tenant) => DELETE h",
        "hours(id = 1) a, hours(tenant = a.tenant) b WHERE a.id < b.id AND b.id < 7 => DELETE b",
    ],
)
def test_a_rule_on_a_few_indexed_rows_reads_only_those(db: Connection, rule: str) -> None:
    db.execute(SITES)
    define(db, rule)
    assert len(actions(db)) == 1
    assert rows_read(db, "SELECT aic_repairs('s')") < 300


@pytest.mark.parametrize(
    ("tables", "rules", "write"),
    [
        (WALLETS, MONEY, "UPDATE wallets SET balance = 11 WHERE id = 1"),
        (WALLETS, MONEY, "INSERT INTO payments VALUES (0, 1)"),
        (SITES, ONE_SITE, "INSERT INTO hours VALUES (0, 2, 2, 2)"),
        (SITES, ONE_SITE, "UPDATE sites SET tenant = 3 WHERE id = 2"),
    ],
    ids=["other column", "sibling", "child", "parent"],
)
def test_a_commit_reads_only_what_its_write_can_wake(
    db: Connection, tables: str, rules: str, write: str
) -> None:
    db.execute(tables)
    db.enforce("s", rules, "reject")
    assert rows_read(db, write) < 100


@pytest.mark.parametrize(
    ("tables", "rules", "first", "second"),
    [
        (WALLETS, MONEY, "INSERT INTO payments VALUES (0, 1)", "UPDATE wallets SET balance = 11"),
        (WALLETS, MONEY, "UPDATE payments SET wallet = 2", "UPDATE wallets SET balance = 11"),
        (
            WALLETS,
            "wallets WHERE balance < 0; payments WHERE id < 0",
            "TRUNCATE payments",
            "INSERT INTO wallets VALUES (3, 0)",
        ),
        (
            SITES,
            ONE_SITE,
            "INSERT INTO hours VALUES (0, 2, 2, 2)",
            "INSERT INTO sites VALUES (0, 2)",
        ),
    ],
    ids=["other column", "many rows of one key", "other table", "same tenant"],
)
def test_writes_that_wake_nothing_in_common_do_not_wait(
    db: Connection, database: Database, tables: str, rules: str, first: str, second: str
) -> None:
    db.execute(tables)
    db.enforce("s", rules, "reject")
    db.execute(f"BEGIN; {first}; {CHECK}")

    other = database.connect(options="-c lock_timeout=100")
    assert other.execute(second).rowcount > 0


def test_cascades_that_outgrow_their_value_locks_do_not_deadlock(
    db: Connection, database: Database
) -> None:
    db.execute("""
        CREATE TABLE shops (id int PRIMARY KEY); INSERT INTO shops VALUES (1), (2);
        CREATE TABLE shelves (id serial PRIMARY KEY, shop int);
        CREATE TABLE jars (id serial PRIMARY KEY, shelf int);
        CREATE INDEX ON shelves (shop); CREATE INDEX ON jars (shelf);
        INSERT INTO shelves (shop) SELECT 1 + n % 2 FROM generate_series(1, 400) n""")
    shelves = "shelves s, NOT shops(id = s.shop) => DELETE s"
    db.enforce("s", f"{shelves}; jars j, NOT shelves(id = j.shelf) => DELETE j")

    # Both wait for this bulk write, so that their checks start together.
    db.execute(f"BEGIN; INSERT INTO jars (shelf) SELECT id FROM shelves; {CHECK}")
    clients = [database.connect(), database.connect()]
    with ThreadPoolExecutor(2) as pool:
        runs = [
            pool.submit(client.execute, "DELETE FROM shops WHERE id = %s", [shop])
            for shop, client in enumerate(clients, 1)
        ]
        waiting = "SELECT count(*) = 2 FROM pg_locks WHERE NOT granted AND pid = ANY (%s)"
        wait_for(db, waiting, [client.info.backend_pid for client in clients])
        db.execute("ROLLBACK")

    assert [run.exception() for run in runs] == [None, None]
    assert db.ids("shops shelves") == []


def test_a_bulk_write_still_keeps_a_conflicting_one_waiting(
    db: Connection, database: Database
) -> None:
    db.execute(f"{WALLETS}; INSERT INTO wallets SELECT generate_series(3, 2000)")
    db.enforce("s", MONEY, "reject")
    db.execute(f"BEGIN; UPDATE payments SET wallet = id; {CHECK}")

    other = database.connect(options="-c lock_timeout=20")
    other.fails("55P03", "DELETE FROM wallets WHERE id = 1500")

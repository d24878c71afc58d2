"""What a batch or a script relies on must still be there when it deletes."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from repairing import define
from servers import Connection, Database

DUPLICATES = {
    "join": "u a, u b WHERE a.e = b.e AND a.id < b.id => DELETE b",
    "exists": "u b WHERE EXISTS (SELECT FROM u a WHERE a.e = b.e AND a.id < b.id) => DELETE b",
    "min": "u b WHERE b.id > (SELECT min(id) FROM u WHERE e = b.e) => DELETE b",
    "stored": "u b, STORED (SELECT min(id) FROM u WHERE e = b.e) m WHERE b.id > m.min => DELETE b",
}
SCRIPT = "SELECT aic_script(r) FROM aic_repairs('s', max_repairs => 1) r"


def duplicates(db: Connection, spelling: str) -> None:
    db.execute("CREATE TABLE u (id int PRIMARY KEY, e text)")
    db.execute("INSERT INTO u VALUES (1, 'a'), (2, 'a')")
    define(db, DUPLICATES[spelling])


def batches_beside(database: Database, db: Connection, change: str) -> None:
    """Runs the batches while another transaction, which has made a change, is open."""
    with database.connect() as other, ThreadPoolExecutor(1) as pool:
        db.execute("SET aic.progress_interval = '1 ms'")
        db.notices.clear()
        with other.transaction():
            other.execute(change)
            call = pool.submit(db.execute, "CALL aic_apply_batches('s')")
            while not call.done() and not any("hold some of them" in n for n in db.notices):
                other.execute("SELECT pg_sleep(0.01)")
        call.result()


@pytest.mark.parametrize("spelling", DUPLICATES)
def test_a_batch_waits_for_the_duplicate_that_stays(
    database: Database, db: Connection, spelling: str
) -> None:
    duplicates(db, spelling)
    batches_beside(database, db, "DELETE FROM u WHERE id = 1")
    assert db.ids("u") == [2]


def test_a_batch_waits_for_a_large_table_that_it_counts(database: Database, db: Connection) -> None:
    db.execute("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    db.execute("CREATE TABLE many AS SELECT generate_series(1, 20000) AS n")
    define(db, "t WHERE (SELECT count(*) FROM many) >= 20000 => DELETE t")
    batches_beside(database, db, "DELETE FROM many WHERE n = 1")
    assert db.ids("t") == [1]


@pytest.mark.parametrize("spelling", DUPLICATES)
def test_a_script_needs_the_duplicate_that_stays(db: Connection, spelling: str) -> None:
    duplicates(db, spelling)
    script = db.value(SCRIPT)
    with db.transaction(force_rollback=True):
        db.execute(script)
        assert db.ids("u") == [1]

    db.execute("DELETE FROM u WHERE id = 1")
    assert "relies on" in db.fails("55000", script).message_primary
    assert db.ids("u") == [2]


def test_a_script_keeps_the_last_of_equal_rows(db: Connection) -> None:
    db.execute("CREATE TABLE k (id int); INSERT INTO k VALUES (1), (1)")
    define(db, "k a, k(id = a.id) b WHERE a.ctid < b.ctid => DELETE b")
    script = db.value(SCRIPT)
    db.execute(script)
    db.fails("55000", script)
    assert db.ids("k") == [1]


def test_a_script_archives_no_stale_values(db: Connection) -> None:
    db.execute("""
        CREATE TABLE e (id int PRIMARY KEY, bad bool, note text); CREATE TABLE old (LIKE e);
        INSERT INTO e VALUES (1, true, 'first');
        SELECT aic_define('s', 'e WHERE bad => DELETE e INTO old')""")
    script = db.value(SCRIPT)
    db.execute("UPDATE e SET note = 'second'")
    db.fails("55000", script)

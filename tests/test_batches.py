"""aic_apply_batches beside other transactions, and partial repairs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from repairing import define, rows_of
from servers import Connection, Database, wait_for

TABLES = """
    CREATE TABLE teams (id int PRIMARY KEY, name text, lead int);
    CREATE TABLE players (id int PRIMARY KEY, team int, email text);
    CREATE TABLE goals (id int PRIMARY KEY, player int REFERENCES players ON DELETE CASCADE);
    CREATE TABLE notes (player int, body text);
    CREATE INDEX ON players (team); CREATE INDEX ON players (email); CREATE INDEX ON goals (player);
    INSERT INTO teams SELECT n, 'team' FROM generate_series(1, 40) n WHERE n % 4 > 0;
    INSERT INTO players SELECT n, 1 + n * 7 % 40, n * n % 151 FROM generate_series(1, 120) n;
    INSERT INTO goals SELECT n, 1 + n * 11 % 120 FROM generate_series(1, 200) n;
    INSERT INTO notes SELECT n % 130, 'note' FROM generate_series(1, 200) n"""
NAMES = ["teams", "players", "goals", "notes"]
ORPHAN = "orphan: players p, NOT teams(id = p.team)"
TWINS = "twins: players a, players(email = a.email) b WHERE a.id < b.id"
NOTE = "notes n, NOT players(id = n.player)"
SIZES = "SELECT count(*) FROM aic_log_actions GROUP BY log_id ORDER BY log_id"


def orphans(db: Connection, count: int = 6, head: str = "DELETE p") -> None:
    db.execute(f"""
        CREATE TABLE teams (id int PRIMARY KEY); INSERT INTO teams VALUES (0);
        CREATE TABLE players (id int PRIMARY KEY, team int); CREATE INDEX ON players (team);
        INSERT INTO players SELECT n, n FROM generate_series(1, {count}) n; ANALYZE players""")
    define(db, f"{ORPHAN} => {head}")


@pytest.mark.parametrize(
    "rules",
    [
        f"{ORPHAN} => DELETE p; {NOTE} => DELETE n",
        f"{ORPHAN} => DELETE p | INSERT teams(name = 'lost')",
        f"{ORPHAN} => UPDATE p SET team = NULL; {NOTE} => UPDATE n SET player = NULL",
        f"{TWINS} => DELETE a | DELETE b; {NOTE} => DELETE n",
        f"teams t WHERE t.id < 9 => DELETE t; {ORPHAN} => DELETE p; {TWINS} => DELETE b",
        "teams t, players(team = t.id) p WHERE p.email <> t.name => UPDATE p SET email = t.name",
        "NOT teams(id = 0) => INSERT teams; teams(id = 1) t => UPDATE t SET id = 100",
    ],
)
@pytest.mark.parametrize("size", [1, 20])
def test_batches_make_the_first_repair(db: Connection, rules: str, size: int) -> None:
    db.execute(TABLES)
    define(db, rules)
    with db.transaction(force_rollback=True):
        db.execute("SELECT aic_apply_best('s')")
        wanted = [rows_of(db, name) for name in NAMES]
    db.execute("CALL aic_apply_batches('s', batch_size => %s)", [size])
    assert [rows_of(db, name) for name in NAMES] == wanted


def test_each_batch_has_an_entry_that_can_be_undone(db: Connection) -> None:
    orphans(db, 25)
    db.execute("SET default_transaction_isolation = serializable")
    db.execute("CALL aic_apply_batches('s', batch_size => 10)")
    assert db.column(SIZES) == [10, 10, 5]
    assert db.notices == ['rule set "s": 25 deleted, 0 inserted and 0 updated in 3 batches']
    db.execute("SELECT aic_undo(id) FROM aic_log ORDER BY id DESC")
    assert len(db.ids("players")) == 25


def test_batches_shrink_to_their_size(db: Connection) -> None:
    orphans(db, 12)
    db.execute("""
        CREATE TABLE goals (player int REFERENCES players ON DELETE CASCADE);
        INSERT INTO goals SELECT id FROM players, generate_series(1, 4)""")
    db.execute("CALL aic_apply_batches('s', batch_size => 15)")
    assert db.column(SIZES) == [15, 15, 15, 15]


@pytest.mark.parametrize("head", ["DELETE p", "UPDATE p SET team = NULL"])
def test_memory_follows_the_batch(db: Connection, head: str) -> None:
    orphans(db, 20_000, head)
    db.execute("SET aic.memory_limit = '2MB'")
    db.fails("54000", "SELECT aic_apply_best('s')")
    db.execute("CALL aic_apply_batches('s')")
    assert db.value("SELECT count(*) FROM aic_log_actions") == 20_000


def test_a_large_group_is_not_taken_pair_by_pair(db: Connection) -> None:
    db.execute("""
        CREATE TABLE players AS
        SELECT n AS id, least(n / 2, 9) AS email FROM generate_series(1, 2000) n""")
    define(db, f"{TWINS} => DELETE b")
    db.execute("SET aic.memory_limit = '16MB'")
    with db.transaction(force_rollback=True):
        db.execute("SELECT aic_apply(repairs->0) FROM aic_conflicts('s')")
        assert len(db.ids("players")) == 10
    db.execute("CALL aic_apply_batches('s')")
    assert len(db.ids("players")) == 10


@pytest.mark.parametrize(
    ("held", "left"),
    [
        ("UPDATE players SET team = 0 WHERE id = 3", [3]),
        ("SELECT FROM players WHERE id = 3 FOR KEY SHARE; INSERT INTO teams VALUES (3)", [3]),
        ("UPDATE players SET team = 99 WHERE id = 3", []),
        ("UPDATE goals SET player = player", []),
        ("INSERT INTO goals VALUES (3)", []),
    ],
)
def test_a_held_row_is_left_for_later(
    db: Connection, database: Database, held: str, left: list[int]
) -> None:
    orphans(db)
    db.execute("""
        CREATE TABLE goals (player int REFERENCES players ON DELETE CASCADE);
        INSERT INTO goals VALUES (3)""")
    runner = database.connect()
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute(held)
            run = pool.submit(runner.execute, "CALL aic_apply_batches('s')")
            wait_for(db, "SELECT array_agg(id) = '{3}' FROM players")
            assert not run.done()
        run.result()
    assert db.ids("players") == left
    logged = db.value("SELECT count(*) FROM aic_log_actions WHERE \"table\" = 'public.goals'")
    assert logged + len(rows_of(db, "goals")) == (2 if "INSERT INTO goals" in held else 1)


def test_a_row_that_a_batch_relies_on_is_locked(db: Connection, database: Database) -> None:
    db.execute("""
        CREATE TABLE players (id int PRIMARY KEY, email text);
        INSERT INTO players VALUES (1, 'a'), (2, 'a'), (3, 'b'), (4, 'b')""")
    define(db, f"{TWINS} => DELETE b")
    runner = database.connect()
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute("DELETE FROM players WHERE id = 1")
            run = pool.submit(runner.execute, "CALL aic_apply_batches('s')")
            wait_for(db, "SELECT count(*) > 0 FROM aic_log")
        run.result()
    assert db.ids("players") == [2, 3]


def test_a_cancelled_run_keeps_its_batches_and_can_go_on(
    db: Connection, database: Database
) -> None:
    orphans(db, 5000)
    runner = database.connect()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(runner.execute, "CALL aic_apply_batches('s', pause => '1 hour')")
        wait_for(db, "SELECT count(*) = 4000 FROM players")
        runner.cancel()
        assert isinstance(run.exception(), psycopg.errors.QueryCanceled)
    assert db.rows("SELECT * FROM pg_ls_tmpdir()") == []
    runner.execute("CALL aic_apply_batches('s')")
    assert db.column(SIZES) == [1000] * 5


def test_a_run_follows_a_new_definition(db: Connection, database: Database) -> None:
    orphans(db)
    runner = database.connect()
    with ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute("SELECT FROM players WHERE id = 3 FOR UPDATE")
            run = pool.submit(runner.execute, "CALL aic_apply_batches('s')")
            wait_for(db, "SELECT count(*) = 1 FROM players")
            define(db, f"{ORPHAN} => INSERT teams")
        run.result()
    assert db.ids("teams players") == [0, 3, 3]


@pytest.mark.parametrize("head", ["DELETE p", "DELETE p | UPDATE p SET team = team"])
def test_conflicts_without_a_repair(db: Connection, head: str) -> None:
    orphans(db, head=head)
    db.execute(
        "CREATE TABLE goals (player int REFERENCES players); INSERT INTO goals VALUES (2), (5)"
    )
    assert "orphan" in (db.fails("23000", "CALL aic_apply_batches('s')").message_primary or "")
    db.execute("CALL aic_apply_batches('s', batch_size => 2, skip_unrepairable => true)")
    assert db.ids("players") == [2, 5]
    assert db.notices[-1].startswith("2 conflicts have no justified repair; still violated: orphan")


def test_a_trigger_that_interferes_ends_the_run(db: Connection) -> None:
    orphans(db)
    db.execute("""
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE TRIGGER keep BEFORE DELETE ON players FOR EACH ROW EXECUTE FUNCTION keep()""")
    db.fails("55000", "CALL aic_apply_batches('s')")


def test_batches_of_an_enforced_set(db: Connection) -> None:
    orphans(db)
    db.execute("SELECT aic_enforce('s', 'reject', validate => false)")
    db.execute("CALL aic_apply_batches('s', batch_size => 2)")
    assert db.column(SIZES) == [2, 2, 2]


def test_bad_calls(db: Connection, new_role: Callable[..., str]) -> None:
    orphans(db)
    for arguments in ("batch_size => 0", "batch_size => NULL", "pause => '-1 s'", "'weak'"):
        db.fails("22023", f"CALL aic_apply_batches('s', {arguments})")
    db.fails("42704", "CALL aic_apply_batches('other')")
    db.fails("2D000", "SELECT 1; CALL aic_apply_batches('s')")
    db.execute(f"SET ROLE {new_role()}")
    db.fails("42501", "CALL aic_apply_batches('s')")
    db.execute("RESET ROLE")
    db.execute("DO $$ BEGIN CALL aic_apply_batches('s'); PERFORM aic_audit('s'); END $$")
    assert db.ids("players") == []


def partial(action: str) -> str:
    document = f'"rule_set": "s", "semantics": "justified", "partial": true, "actions": [{action}]'
    return f"SELECT cost FROM aic_apply('{{{document}}}')"


DELETION = partial('{"op": "delete", "table": "players", "row": {"id": 2}}')


@pytest.mark.parametrize(
    "apply", [DELETION, partial('{"op": "insert", "table": "teams", "row": {"id": 2}}')]
)
def test_a_partial_repair_reads_only_its_own_rows(db: Connection, apply: str) -> None:
    orphans(db, 5000, "DELETE p | INSERT teams")
    read = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables"
    with db.transaction():
        before = db.value(read)
        assert db.value(apply) == 1
        assert db.value(read) - before < 20
    db.fails("55000", apply)


@pytest.mark.parametrize(
    ("body", "fails"),
    [
        ("UPDATE players SET team = 0 WHERE id = 3", False),
        ("INSERT INTO players VALUES (OLD.*)", True),
        ("UPDATE players SET id = 30 WHERE id = 3", True),
    ],
)
def test_a_partial_repair_leaves_only_what_it_left_alone(
    db: Connection, body: str, fails: bool
) -> None:
    orphans(db)
    db.execute(f"""
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {body}; RETURN NULL; END';
        CREATE TRIGGER fire AFTER DELETE ON players FOR EACH ROW EXECUTE FUNCTION fire()""")
    if fails:
        assert '"orphan"' in (db.fails("55000", DELETION).message_primary or "")
    else:
        assert db.value(DELETION) == 1

"""People repair data because an index is damaged, so one that is out of order is not believed."""

import pytest

from repairing import actions, define
from servers import Connection, Database

pytestmark = pytest.mark.damages_index

TABLES = """
    CREATE TABLE makers (code int NOT NULL); CREATE TABLE parts (id int PRIMARY KEY, maker int);
    INSERT INTO makers SELECT generate_series(1, 999);
    INSERT INTO parts SELECT n, n FROM generate_series(1, 1000) n;
    INSERT INTO parts VALUES (1001, 3);
    CREATE UNIQUE INDEX makers_code ON makers (code {makers_code});
    CREATE INDEX parts_maker ON parts (maker {parts_maker})"""
ORPHANS = "parts p, NOT makers(code = p.maker) => DELETE p"
TWINS = "parts a, parts(maker = a.maker) b WHERE a.id < b.id => DELETE b"
BY_INDEX = "SET enable_sort = off; SET enable_nestloop = off"
BY_TABLE = "SET enable_indexscan = off; SET enable_indexonlyscan = off; SET enable_bitmapscan = off"


def damaged(database: Database, index: str, rule: str) -> Connection:
    """As after a change of collation, the index was built in one order and is read in another."""
    db = database.connect()
    db.execute(TABLES.format_map({"makers_code": "", "parts_maker": "", index: "DESC"}))
    db.execute("UPDATE pg_index SET indoption = '0' WHERE indexrelid = %s::regclass", [index])
    db.execute("VACUUM ANALYZE makers, parts")
    define(db, rule)
    return database.connect()


CASES = [
    ("makers_code", ORPHANS, 1000),
    ("parts_maker", ORPHANS, 1000),
    ("parts_maker", TWINS, 1001),
]


@pytest.mark.parametrize(("index", "rule", "wrong"), CASES)
@pytest.mark.parametrize("scans", ["on", "off"])
def test_a_walk_warns_and_reads_the_table(
    database: Database, index: str, rule: str, wrong: int, scans: str
) -> None:
    db = damaged(database, index, rule)
    db.execute(f"{BY_INDEX}; SET enable_seqscan = {scans}")
    assert [action["row"] for action in actions(db)] == [{"id": wrong}]

    [warning] = db.notices
    assert f"{index} is out of order" in warning
    assert "REINDEX" in warning


@pytest.mark.parametrize(("index", "rule", "wrong"), CASES)
@pytest.mark.parametrize("settings", ["RESET ALL", BY_TABLE])
def test_only_the_wrong_row_goes(
    database: Database, index: str, rule: str, wrong: int, settings: str
) -> None:
    db = damaged(database, index, rule)
    db.execute(settings)
    assert db.value("SELECT violations FROM aic_audit('s')") == 1

    db.execute("SELECT aic_apply_best('s')")
    assert db.ids("parts") == [n for n in range(1, 1002) if n != wrong]


@pytest.mark.parametrize("settings", ["", "SET enable_seqscan = off", "SET enable_indexscan = off"])
@pytest.mark.parametrize("key", ["{}", "lower({})"])
def test_duplicates_under_a_unique_index_are_found(db: Connection, key: str, settings: str) -> None:
    unique = "UPDATE pg_index SET indisunique = {} WHERE indexrelid = 'users_login_key'::regclass"
    db.execute("CREATE TABLE users (id int PRIMARY KEY, login text)")
    db.execute(f"CREATE UNIQUE INDEX users_login_key ON users ({key.format('login')})")
    db.execute(unique.format("false"))
    db.execute("INSERT INTO users SELECT i, 'u' || greatest(i, 3) FROM generate_series(1, 500) i")
    db.execute(unique.format("true"))
    db.execute(f"ANALYZE users; {settings}")

    same = f"{key.format('a.login')} = {key.format('b.login')}"
    define(db, f"users a, users b WHERE {same} AND a.id < b.id => DELETE b")
    assert db.value("SELECT violations FROM aic_audit('s')") == 3
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 2
    db.execute("REINDEX TABLE users")

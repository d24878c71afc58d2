"""Rule sets, enforcement, owners and the log survive pg_dump and restore."""

from collections.abc import Callable
from pathlib import Path

import pytest

from servers import Connection, Database

Databases = Callable[..., Database]

STATE = [
    "SELECT s::text FROM aic_rule_sets s ORDER BY 1",
    "SELECT r::text FROM aic_rules r ORDER BY 1",
    "SELECT l::text FROM aic_log l ORDER BY 1",
    "SELECT a::text FROM aic_log_actions a ORDER BY 1",
    "SELECT * FROM aic_audit() ORDER BY 1, 2",
    "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1",
]
MORE = """
    CREATE SCHEMA "Web";
    CREATE TYPE "Web".kind AS ENUM ('bot', 'human');
    CREATE FUNCTION "Web".is_bot("Web".kind) RETURNS bool IMMUTABLE RETURN $1 = 'bot';
    CREATE TABLE "Web".visits (id int PRIMARY KEY, customer_id int, kind "Web".kind)
      PARTITION BY RANGE (id);
    CREATE TABLE "Web".low PARTITION OF "Web".visits FOR VALUES FROM (0) TO (10);
    CREATE TABLE "Web".high PARTITION OF "Web".visits DEFAULT;
    CREATE TABLE parcels (id int REFERENCES lines ON DELETE CASCADE);
    INSERT INTO parcels VALUES (100), (200);
    INSERT INTO "Web".visits VALUES (1, 404, 'human'), (11, 2, 'human');
    SET search_path = "Web", public"""
WEB = """
    "no bots\u00a1": visits v WHERE is_bot(v.kind) => DELETE v;
    visits v, NOT customers(id = v.customer_id) => UPDATE v SET customer_id = NULL;
    COST DELETE visits = 1 + id"""


@pytest.fixture
def owner(db: Connection, database: Database, new_role: Callable[..., str]) -> Connection:
    db.execute(
        f"GRANT ALL ON SCHEMA public TO PUBLIC; GRANT ALL ON DATABASE {db.info.dbname} TO PUBLIC"
    )
    owner = database.connect(new_role()).load_shop()
    owner.execute(MORE)
    owner.enforce("Web's", WEB, validate=False, on_tie="first", max_actions=7)
    owner.execute("DELETE FROM customers WHERE id = 1")
    db.execute("SELECT aic_define('unenforced', 'customers c WHERE c.name IS NULL')")
    return owner


def state(db: Connection) -> list[object]:
    return [db.rows(query) for query in STATE]


def assert_works(db: Connection) -> None:
    db.execute("INSERT INTO customers VALUES (1); SELECT aic_undo(1)")
    db.execute("""INSERT INTO "Web".high VALUES (12, 1, 'bot')""")
    db.execute("DELETE FROM customers WHERE id = 2")
    assert db.ids("customers orders lines parcels") == [1, 10, 100, 100]
    assert db.rows('SELECT id, customer_id FROM "Web".visits ORDER BY 1') == [(1, 404), (11, None)]
    assert db.ids("aic_log") == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("dump", "restore"),
    [
        ("-Fp", None),
        ("-Fp --column-inserts --quote-all-identifiers", None),
        ("-Fc", ""),
        ("-Fc", "--single-transaction"),
        ("-Fd -j3", "-j3"),
    ],
)
def test_dump_and_restore(
    db: Connection,
    owner: Connection,
    database: Database,
    new_database: Databases,
    tmp_path: Path,
    dump: str,
    restore: str | None,
) -> None:
    file, target = tmp_path / "dump", new_database(extension=False)
    assert database.run("pg_dump", *dump.split(), "-f", file).stderr == ""
    if restore is None:
        done = target.psql("-f", file)
    else:
        done = target.run("pg_restore", "-d", target.name, *restore.split(), file)
    assert done.stderr == ""
    assert state(target.connect()) == state(db)
    assert_works(target.connect(owner.info.user))


@pytest.mark.usefixtures("owner")
def test_a_restore_without_owners_gives_all_to_the_restorer(
    database: Database, new_database: Databases
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump", "--no-owner", "--no-privileges").stdout)
    db = target.connect()
    assert db.column("SELECT DISTINCT owner::text FROM aic_rule_sets") == ["postgres"]
    assert_works(db)


def test_a_clean_restore_replaces_the_database(
    enforced_shop: Connection, database: Database
) -> None:
    db = enforced_shop
    before, dump = state(db), database.run("pg_dump", "--clean", "--if-exists").stdout
    db.execute("DELETE FROM customers")
    # The dump drops the tables before the extension, and rules protect their tables.
    db.execute("DROP EXTENSION pg_aic CASCADE")
    database.psql(stdin=dump)
    assert state(db) == before
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids() == [2, 20, 200]


@pytest.mark.usefixtures("owner")
def test_schema_and_data_are_restored_apart(
    db: Connection, database: Database, new_database: Databases
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump", "--schema-only").stdout)
    target.psql(stdin=database.run("pg_dump", "--data-only", "--disable-triggers").stdout)
    restored = target.connect()
    assert state(restored)[:-1] == state(db)[:-1]
    assert_works(restored)


@pytest.mark.usefixtures("owner")
def test_a_schema_alone_takes_new_rule_sets(
    database: Database, new_database: Databases, new_role: Callable[..., str]
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump", "--schema-only").stdout)
    target.connect(new_role()).execute("SELECT aic_define('new', 'customers c => DELETE c')")
    db = target.connect()
    db.enforce("shop", "orders o, NOT customers(id = o.customer_id) => DELETE o")
    db.execute("INSERT INTO orders VALUES (1, 1); INSERT INTO lines VALUES (2, 2)")
    assert db.ids() == [2]


def test_a_template_is_copied(db: Connection, owner: Connection, database: Database) -> None:
    db.close()
    owner.close()
    copy = database.server.database(database.name + "_copy")
    database.server.administer(f"CREATE DATABASE {copy.name} TEMPLATE {database.name}")
    try:
        assert_works(copy.connect())
    finally:
        copy.drop()


def test_an_ordinary_owner_can_dump_its_tables(owner: Connection, database: Database) -> None:
    dump = database.run("pg_dump", "--schema=public", PGUSER=owner.info.user).stdout
    assert "Grace" in dump

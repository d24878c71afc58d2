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


@pytest.mark.parametrize("options", ["", "--if-exists --single-transaction", "-j2"])
def test_a_clean_restore_replaces_the_database(
    db: Connection, owner: Connection, database: Database, tmp_path: Path, options: str
) -> None:
    # PostgreSQL cannot clean the key of a partitioned table.
    db.execute('ALTER TABLE "Web".visits DROP CONSTRAINT visits_pkey')
    before, dump = state(db), archive(database, tmp_path)
    db.execute("DELETE FROM customers")
    restore(database, dump, "--clean", *options.split())
    assert state(db) == before
    assert_works(owner)


@pytest.mark.usefixtures("owner")
@pytest.mark.parametrize("options", ["--disable-triggers", "--disable-triggers --inserts"])
def test_schema_and_data_are_restored_apart(
    db: Connection, database: Database, new_database: Databases, options: str
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump", "--schema-only").stdout)
    done = target.psql(stdin=database.run("pg_dump", "--data-only", *options.split()).stdout)
    assert done.stderr == ""
    assert state(target.connect()) == state(db)
    assert_works(target.connect())


@pytest.mark.usefixtures("enforced_shop")
@pytest.mark.parametrize("options", ["", "--inserts"])
def test_a_restore_is_never_repaired(
    database: Database, new_database: Databases, options: str
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump", "--schema-only").stdout)
    data = database.run("pg_dump", "--data-only", *options.split()).stdout
    assert "--disable-triggers" in target.psql(stdin=data, check=False).stderr

    db = target.connect()
    assert db.rows("TABLE aic_log") == []
    db.execute("TRUNCATE customers")
    target.psql("--single-transaction", "-f", "-", stdin=data)
    assert db.ids() == [1, 2, 10, 20, 100, 200]


@pytest.mark.usefixtures("owner")
def test_the_schema_alone_is_enforced(
    db: Connection, database: Database, new_database: Databases
) -> None:
    target = new_database(extension=False)
    bare = ["--schema-only", "--no-owner", "--no-privileges", "--no-comments"]
    target.psql(stdin=database.run("pg_dump", *bare).stdout)
    restored = target.connect()
    assert state(restored)[1] == state(db)[1]
    restored.execute("INSERT INTO orders VALUES (1, 1); INSERT INTO lines VALUES (2, 2)")
    assert restored.ids() == []


def test_a_setting_that_the_server_lacks_is_replaced(
    enforced_shop: Connection, database: Database, new_database: Databases
) -> None:
    locale = enforced_shop.value("SHOW lc_time")
    dump = database.run("pg_dump").stdout.replace(f'"lc_time": "{locale}"', '"lc_time": "xx_YY"')
    target = new_database(extension=False)
    assert "xx_YY" in target.psql(stdin=dump).stderr
    db = target.connect()
    db.execute("DELETE FROM customers")
    assert db.ids() == []


def test_a_dump_of_schemas_and_the_extension_is_whole(
    db: Connection, owner: Connection, database: Database, new_database: Databases
) -> None:
    owner.execute("SELECT aic_define('gone', 'parcels p WHERE p.id = 200 => DELETE p')")
    owner.execute("SELECT aic_undo(log_id) FROM aic_apply_best('gone'); SELECT aic_drop('gone')")
    target = new_database(extension=False)
    dump = database.run("pg_dump", "-n", "public", "-n", '"Web"', "-e", "pg_aic").stdout
    target.psql("-c", "DROP SCHEMA public", "-f", "-", stdin=dump)
    assert state(target.connect()) == state(db)
    assert target.connect(owner.info.user).ids("aic_log") == [1, 2, 3]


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


def test_a_dump_holds_just_the_log_that_its_role_may_see(
    enforced_shop: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    enforced_shop.execute("DELETE FROM customers WHERE id = 1")
    owner, backup = new_role(), new_role("IN ROLE pg_read_all_data")
    enforced_shop.execute(f"ALTER DATABASE {database.name} OWNER TO {owner}")
    log = ["pg_dump", "--data-only", "--exclude-schema=public"]
    assert "customer_id" not in database.run(*log, PGUSER=owner).stdout
    assert "customer_id" not in database.run(*log, f"--role={owner}").stdout
    assert "customer_id" in database.run(*log, PGUSER=backup).stdout

    intruder = database.connect(owner)
    intruder.fails("42501", "INSERT INTO aic_private.dumped_log_actions VALUES (1, 9, 'x', 't')")
    intruder.fails(
        "42501",
        """INSERT INTO aic_private.dumped_log (id, anchor, owner)
           SELECT 9, relname, pg_get_userbyid(relowner) FROM pg_class
           WHERE relname = 'aic_rule_set_shop'""",
    )


def test_the_databases_owner_dumps_and_restores(
    new_database: Databases, new_role: Callable[..., str]
) -> None:
    role = new_role()
    source, target = new_database(f"OWNER {role}"), new_database(f"OWNER {role}")
    owner = source.connect(role).load_shop()
    owner.execute("DELETE FROM customers WHERE id = 1")

    # Only a superuser may comment on the extension.
    target.psql(stdin=source.run("pg_dump", "--no-comments", PGUSER=role).stdout, PGUSER=role)
    restored = target.connect(role)
    assert state(restored) == state(owner)
    restored.execute("DELETE FROM customers")
    assert restored.ids("orders aic_log") == [1, 2]


def test_a_definition_goes_only_on_ones_own_view(
    enforced_shop: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    db, role = enforced_shop, new_role()
    trigger = db.value("SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname = 'definition'")
    db.execute(f"ALTER DATABASE {database.name} OWNER TO {role}")
    db.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")

    other = database.connect(role)
    other.fails("42501", trigger.replace("TRIGGER definition", "TRIGGER another"))
    other.execute(
        "CREATE SCHEMA own CREATE VIEW aic_rule_set_shop AS SELECT; CREATE VIEW v AS SELECT"
    )
    other.fails("42710", trigger.replace("ON public.", "ON own."))
    other.fails("22023", trigger.replace("ON public.aic_rule_set_shop", "ON v"))
    other.fails("22023", trigger.replace("ON public.", "ON own.").replace('"rules"', '"x"'))


def archive(database: Database, folder: Path, *options: str) -> Path:
    database.run("pg_dump", "--format=custom", "--file", folder / "dump", *options)
    return folder / "dump"


def restore(database: Database, dump: Path, *options: str, check: bool = True) -> str:
    return database.run("pg_restore", "--dbname", database.name, *options, dump, check=check).stderr


def test_a_restore_with_row_security_is_not_repaired(
    enforced_shop: Connection, database: Database, new_database: Databases, tmp_path: Path
) -> None:
    dump, target = archive(database, tmp_path), new_database(extension=False)
    restore(target, dump, "--schema-only")
    options = ["--data-only", "--enable-row-security", "--table=orders"]
    assert "A restore is never repaired" in restore(target, dump, *options, check=False)


def test_restoring_one_table_keeps_the_rules(
    enforced_shop: Connection, database: Database, tmp_path: Path
) -> None:
    rules, rows = enforced_shop.rows("TABLE aic_rules"), enforced_shop.ids()
    restore(database, archive(database, tmp_path), "--clean", "--table=lines")
    assert enforced_shop.column("SELECT mode FROM aic_rule_sets") == ["off"]
    assert (enforced_shop.rows("TABLE aic_rules"), enforced_shop.ids()) == (rules, rows)


def test_a_set_that_lacks_triggers_says_that_it_is_off(
    enforced_shop: Connection, database: Database, new_database: Databases, tmp_path: Path
) -> None:
    target = new_database(extension=False)
    restore(target, archive(database, tmp_path, "--exclude-table=lines"))
    db = target.connect()
    db.execute("CREATE TABLE lines (id int PRIMARY KEY, order_id int)")
    assert db.column("SELECT mode FROM aic_rule_sets") == ["off"]

    db.execute("SELECT aic_enforce('shop', 'reject')")
    assert db.column("SELECT mode FROM aic_rule_sets") == ["reject"]


def test_a_log_can_be_restored_over_itself(
    enforced_shop: Connection, database: Database, tmp_path: Path
) -> None:
    enforced_shop.execute("DELETE FROM customers WHERE id = 1")
    dump = archive(database, tmp_path)
    enforced_shop.execute("INSERT INTO lines VALUES (999, 404)")

    restore(database, dump, "--data-only", "--schema=aic_private")
    enforced_shop.execute("INSERT INTO lines VALUES (999, 404)")
    assert enforced_shop.value("SELECT count(*) FROM aic_log") == 3


def test_a_namesake_gets_no_log_entries(
    owner: Connection,
    database: Database,
    new_database: Databases,
    new_role: Callable[..., str],
    tmp_path: Path,
) -> None:
    target = new_database()
    target.connect().execute("GRANT ALL ON SCHEMA public TO PUBLIC")
    other = target.connect(new_role())
    other.execute("CREATE TABLE t (); SELECT aic_define('shop', 't')")

    restore(target, archive(database, tmp_path), "--data-only", "--schema=aic_private")
    assert other.rows("TABLE aic_log") == []
    assert target.connect(owner.info.user).rows("TABLE aic_log") == owner.rows("TABLE aic_log")

"""Every version opens what earlier ones stored, and an upgrade equals a fresh install.

For each earlier release, `sql/pg_aic--VERSION.sql` is its install script, and tests/fixtures holds
`dump-VERSION.sql` (pg_dump of a database in use) and `objects-VERSION.txt` (what OBJECTS gives).
None of them ever changes.
"""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from servers import FIXTURES, ROOT, Connection, Database

# Written so that the text is the same on each supported PostgreSQL. View definitions are not.
OBJECTS = """
    WITH members AS (
      SELECT classid, objid FROM pg_depend
      WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_aic')),
    tables AS (
      SELECT oid FROM pg_class
      WHERE ('pg_class'::regclass, oid) IN (TABLE members)
         OR ('pg_type'::regclass, reltype) IN (TABLE members))
    SELECT concat_ws(' ', 'function', oid::regproc, '(' || pg_get_function_arguments(oid) || ')',
        pg_get_function_result(oid), provolatile, proparallel, proisstrict, prosecdef, proconfig,
        proacl, left(md5(prosrc), 8))
      FROM pg_proc WHERE ('pg_proc'::regclass, oid) IN (TABLE members)
    UNION ALL SELECT concat_ws(' ', 'relation', oid::regclass, relkind, reloptions,
        (SELECT array_agg(privilege_type ORDER BY privilege_type) FROM aclexplode(relacl)
         WHERE grantee = 0),
        (SELECT 'dumped' FROM pg_extension WHERE pg_class.oid = ANY (extconfig)))
      FROM pg_class WHERE oid IN (TABLE tables)
    UNION ALL SELECT concat_ws(' ', 'column', attrelid::regclass, attname,
        format_type(atttypid, atttypmod), nullif(attcollation, 0)::regcollation, attnotnull,
        pg_get_expr(adbin, adrelid))
      FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
      WHERE attrelid IN (TABLE tables) AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT concat_ws(' ', 'constraint', conrelid::regclass, pg_get_constraintdef(oid))
      FROM pg_constraint WHERE conrelid IN (TABLE tables) AND contype NOT IN ('n', 't')
    UNION ALL SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid IN (TABLE tables)
    UNION ALL SELECT concat_ws(' ', pg_get_triggerdef(oid), tgenabled)
      FROM pg_trigger WHERE tgrelid IN (TABLE tables)
    UNION ALL SELECT concat_ws(' ', 'event trigger', evtname, evtevent, evtfoid::regproc,
        evtenabled)
      FROM pg_event_trigger WHERE ('pg_event_trigger'::regclass, oid) IN (TABLE members)"""
VIEWS_AND_COMMENTS = """
    SELECT definition FROM pg_views WHERE viewname LIKE 'aic%' OR schemaname = 'aic_private'
    UNION ALL SELECT pg_describe_object(classoid, objoid, objsubid) || description
    FROM pg_description WHERE objoid >= 16384 ORDER BY 1"""
CURRENT = "SELECT extversion FROM pg_extension WHERE extname = 'pg_aic'"
VIEWS = ["aic_rule_sets", "aic_rules", "aic_log", "aic_log_actions"]
RELEASES = sorted(file.stem.split("-")[1] for file in FIXTURES.glob("objects-*.txt"))

Databases = Callable[..., Database]


def objects(db: Connection) -> list[str]:
    return sorted(db.column(OBJECTS))


def released(version: str) -> list[str]:
    return (FIXTURES / f"objects-{version}.txt").read_text().splitlines()


def dump(version: str) -> str:
    return (FIXTURES / f"dump-{version}.sql").read_text()


def installed(new_database: Databases, version: str) -> Database:
    """A database that is in use with an earlier version's catalog."""
    database = new_database(extension=False)
    database.psql("-c", f"CREATE EXTENSION pg_aic VERSION '{version}'")
    database.psql(stdin=dump(version))
    assert database.connect().value(CURRENT) == version
    return database


def test_every_release_is_tested(db: Connection) -> None:
    versions = db.column(
        "SELECT version FROM pg_available_extension_versions WHERE name = 'pg_aic'"
    )
    assert sorted(versions) == [*RELEASES, db.value(CURRENT)]


@pytest.mark.parametrize("version", RELEASES)
def test_an_upgrade_equals_a_fresh_install(
    db: Connection, new_database: Databases, version: str
) -> None:
    old = new_database(extension=False).connect()
    old.execute(f"CREATE EXTENSION pg_aic VERSION '{version}'")
    assert objects(old) == released(version)
    old.execute("ALTER EXTENSION pg_aic UPDATE")
    assert objects(old) == objects(db)
    assert old.rows(VIEWS_AND_COMMENTS) == db.rows(VIEWS_AND_COMMENTS)


@pytest.mark.parametrize("version", RELEASES)
def test_an_upgrade_keeps_sets_owners_and_log(
    db: Connection, new_database: Databases, new_role: Callable[..., str], version: str
) -> None:
    database, role = installed(new_database, version), new_role()
    old = database.connect()
    old.execute(f"GRANT SELECT ON customers TO {role}")
    database.connect(role).execute("SELECT aic_define('mine', 'customers c WHERE c.id < 0')")
    before = [old.rows(f"SELECT v::text FROM {view} v ORDER BY 1") for view in VIEWS]

    database.psql("-c", "ALTER EXTENSION pg_aic UPDATE")
    assert [old.rows(f"SELECT v::text FROM {view} v ORDER BY 1") for view in VIEWS] == before
    assert objects(old) == objects(db)
    old.execute(f"SELECT aic_drop('mine'); REVOKE ALL ON customers FROM {role}; DROP ROLE {role}")

    copy = new_database(extension=False)
    copy.psql(stdin=database.run("pg_dump").stdout)
    assert_works(copy.connect())
    assert_works(old)


def test_an_upgrade_turns_off_a_set_that_lost_a_trigger(new_database: Databases) -> None:
    db = installed(new_database, "0.1.0").connect()
    # That version did not notice.
    db.execute("""
        ALTER EVENT TRIGGER aic_after_ddl DISABLE; DROP TRIGGER aic_shop_insert ON lines;
        ALTER EVENT TRIGGER aic_after_ddl ENABLE ALWAYS""")
    db.execute("ALTER EXTENSION pg_aic UPDATE")
    assert db.column("SELECT mode FROM aic_rule_sets") == ["off", "off"]
    assert "no longer enforced" in db.notices[-1]


@pytest.mark.parametrize("version", RELEASES)
def test_a_database_works_until_it_is_upgraded(new_database: Databases, version: str) -> None:
    db = installed(new_database, version).connect()
    assert_works(db)

    db.execute("CREATE TABLE parts (id int) PARTITION BY LIST (id)")
    db.enforce("new", "parts p WHERE p.id < 0", "reject")
    db.execute("ALTER TABLE parts RENAME id TO n; CREATE TABLE part PARTITION OF parts DEFAULT")
    db.fails("23000", "INSERT INTO part VALUES (-1)")
    for new in ("SELECT aic_enforce('new', 'warn')", "ALTER TABLE part DISABLE TRIGGER ALL"):
        assert "ALTER EXTENSION" in str(db.fails("55000", new).message_hint)
    db.execute("SELECT aic_drop('new'); INSERT INTO part VALUES (-1)")


def test_the_upgrade_notes_list_the_indexes_to_rebuild(db: Connection) -> None:
    page = (ROOT / "docs/operations.md").read_text()
    [query] = re.findall(r"^SELECT format\('REINDEX.*?;$", page, re.M | re.S)
    risky = ["numeric", "float8", "interval", "bpchar", "jsonb"]
    for kind in [*risky, "int8", "text", "uuid", "date"]:
        db.execute(f"CREATE TABLE by_{kind} (key {kind} PRIMARY KEY)")
    assert sorted(table for _, table in db.rows(query)) == sorted(f"by_{kind}" for kind in risky)


def with_rules_first(text: str) -> str:
    """As a parallel restore may load it."""
    sets, rules = re.findall(r"^COPY aic_private\.rule.*?^\\\.\n", text, re.M | re.S)
    return text.replace(sets, "").replace(rules, rules + sets)


def without_anchors(text: str) -> str:
    """As `pg_dump --schema ... --extension pg_aic` wrote it."""
    return re.sub(r"^[A-Z ]*FUNCTION aic_private\.rule_set_owner[^;]*;", "", text, flags=re.M)


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize("edit", [str, with_rules_first, without_anchors])
def test_a_released_dump_is_restored(
    new_database: Databases, version: str, edit: Callable[[str], str]
) -> None:
    database = new_database(extension=False)
    assert database.psql(stdin=edit(dump(version))).stderr == ""
    assert_works(database.connect())


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize("options", ["-Fc", "-Fc --inserts"])
def test_a_dump_of_a_database_that_was_not_upgraded_is_restored(
    new_database: Databases, tmp_path: Path, version: str, options: str
) -> None:
    file, target = tmp_path / "dump", new_database(extension=False)
    installed(new_database, version).run("pg_dump", *options.split(), "-f", file)
    target.run("pg_restore", "-j3", "-d", target.name, file)
    target.run("pg_restore", "--clean", "--if-exists", "-d", target.name, file)
    assert_works(target.connect())


def assert_works(db: Connection) -> None:
    """The sets of a released dump are there and enforced, and its log can be undone."""
    assert db.rows("SELECT name, mode, on_tie, validate FROM aic_rule_sets ORDER BY 1") == [
        ("Books", "off", "error", True),
        ("shop", "repair", "first", False),
    ]
    assert db.column("SELECT violations FROM aic_audit()") == [0] * 6

    db.execute("INSERT INTO customers VALUES (1, 'Ada'); SELECT aic_undo(1)")
    assert db.ids() == [1, 2, 10, 20, 100, 200]
    assert db.rows("SELECT deleted, inserted, updated FROM aic_undo(2)") == [(2, 1, 1)]
    assert db.rows('TABLE "Books".entries ORDER BY id') == [
        (1, "cash", Decimal("-1.50"), 0.1 + 0.2, date(2020, 2, 29), None, b"\0\xff", ["é", None]),
        (2, "bank", Decimal("2.00"), 1e300, None, datetime(1999, 1, 2, tzinfo=UTC), None, []),
        (3, "lost", Decimal("3.00"), None, None, None, None, None),
    ]
    assert db.value("""SELECT cost FROM aic_apply_best('Books')""") == 13

    db.execute("DELETE FROM customers WHERE id = 2")
    assert db.ids() == [1, 10, 100]

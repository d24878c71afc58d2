"""Every version opens what earlier ones stored, and an upgrade equals a fresh install.

tests/fixtures holds, for each release, `dump-VERSION.sql` (pg_dump of a database in use) and
`objects-VERSION.txt` (what OBJECTS gives). Once released, neither changes. A new version adds
its own, and keeps the install script of the one before as `sql/pg_aic--VERSION.sql`.
"""

from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pytest

from servers import FIXTURES, Connection, Database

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


def objects(db: Connection) -> list[str]:
    return sorted(db.column(OBJECTS))


def released(version: str) -> list[str]:
    return (FIXTURES / f"objects-{version}.txt").read_text().splitlines()


def test_the_objects_change_only_with_the_version(db: Connection) -> None:
    assert objects(db) == released(db.value(CURRENT))


@pytest.mark.parametrize(
    "version", sorted(file.stem.split("-")[1] for file in FIXTURES.glob("objects-*.txt"))
)
def test_an_upgrade_equals_a_fresh_install(
    db: Connection, new_database: Callable[..., Database], version: str
) -> None:
    old = new_database(extension=False).connect()
    old.execute(f"CREATE EXTENSION pg_aic VERSION '{version}'")
    assert objects(old) == released(version)
    old.execute("ALTER EXTENSION pg_aic UPDATE")
    assert objects(old) == objects(db)
    assert old.rows(VIEWS_AND_COMMENTS) == db.rows(VIEWS_AND_COMMENTS)


def test_every_upgrade_script_starts_from_a_tested_release(db: Connection) -> None:
    sources = db.column("SELECT source FROM pg_extension_update_paths('pg_aic')")
    for version in {db.value(CURRENT), *sources}:
        assert (FIXTURES / f"objects-{version}.txt").exists()
        assert (FIXTURES / f"dump-{version}.sql").exists()


@pytest.mark.parametrize("dump", sorted(FIXTURES.glob("dump-*.sql")), ids=lambda file: file.stem)
def test_a_released_dump_is_opened_enforced_and_undone(
    new_database: Callable[..., Database], dump: Path
) -> None:
    database = new_database(extension=False)
    database.psql("-f", dump)
    db = database.connect()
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

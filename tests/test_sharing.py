"""aic_grant shares a set's counts, and aic_source writes a set out."""

from collections.abc import Callable

import pytest

from servers import Connection, Database

COUNT = "SELECT sum(violations) FROM aic_audit('shop')"


@pytest.fixture
def monitor(
    enforced_shop: Connection, database: Database, new_role: Callable[..., str]
) -> Connection:
    """A role without rights on the tables, to which the shop's set is granted."""
    role = new_role()
    enforced_shop.execute("SELECT aic_enforce('shop', 'off'); DELETE FROM customers WHERE id = 1")
    enforced_shop.execute("SELECT aic_grant('shop', %s)", (role,))
    return database.connect(role)


def test_a_grant_shows_counts_and_nothing_else(monitor: Connection) -> None:
    assert monitor.value(COUNT) == 1
    assert monitor.column("SELECT violations FROM aic_audit()") == [1, 0]
    monitor.fails("23000", "SELECT aic_assert()")
    for call in ("violations", "repairs", "report", "source", "apply_best", "drop"):
        monitor.fails("42501", f"SELECT aic_{call}('shop')")
    monitor.fails("42501", "SELECT aic_grant('shop', 'pg_monitor')")
    assert monitor.rows("TABLE aic_rules") == monitor.rows("SELECT FROM aic_rule_set_shop") == []


def test_a_grant_lasts_until_it_is_revoked(db: Connection, monitor: Connection) -> None:
    db.execute("SELECT aic_define('shop', 'orders o'); ALTER TABLE orders RENAME TO sales")
    assert monitor.value(COUNT) == 2
    db.execute("SELECT aic_revoke('shop', %s)", (monitor.info.user,))
    monitor.fails("42501", COUNT)


def test_rights_on_all_tables_are_no_grant(
    db: Connection, monitor: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    role, member = new_role("IN ROLE pg_read_all_data"), new_role(f"IN ROLE {monitor.info.user}")
    db.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")
    database.connect(role).fails("42501", COUNT)
    assert database.connect(member).value(COUNT) == 1


def test_a_granted_role_is_dropped_like_any_with_rights(
    db: Connection, monitor: Connection
) -> None:
    role = monitor.info.user
    db.fails("2BP01", f"DROP ROLE {role}")
    db.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")
    assert role not in db.value("SELECT aic_source('shop')")


def test_a_grant_survives_a_dump(
    monitor: Connection, database: Database, new_database: Callable[..., Database]
) -> None:
    target = new_database(extension=False)
    target.psql(stdin=database.run("pg_dump").stdout)
    assert target.connect(monitor.info.user).value(COUNT) == 1


@pytest.mark.parametrize("call", ["grant('shop', NULL)", "revoke(NULL, 'pg_monitor')"])
def test_null_is_refused(enforced_shop: Connection, call: str) -> None:
    enforced_shop.fails("22023", f"SELECT aic_{call}")
    enforced_shop.fails("42704", "SELECT aic_grant('shop', 99999999)")


def test_the_source_makes_the_same_set_in_any_session(db: Connection, database: Database) -> None:
    db.execute("""
        CREATE SCHEMA "A b"; SET search_path = "A b", public; SET TimeZone = 'Asia/Tokyo';
        CREATE FUNCTION odd(int) RETURNS bool IMMUTABLE RETURN $1 % 2 = 1;
        CREATE TABLE t (id int, note text)""")
    rules = r"t WHERE odd(id) AND note = '$rules$ $define$ \ ''' => DELETE t; COST DELETE t = 3"
    db.enforce("it's", rules, "reject", max_actions=None, validate=False, on_tie="keep_writes")
    db.execute("SELECT aic_grant('it''s', 'pg_monitor')")
    state = """SELECT s::text, aic_source(name), ARRAY(SELECT r::text FROM aic_rules r)
               FROM aic_rule_sets s"""
    [before] = db.rows(state)
    db.execute("SELECT aic_drop('it''s')")

    other = database.connect()
    other.execute("BEGIN; SET search_path = pg_catalog")
    other.execute(before[1].encode())
    assert (other.value("SHOW search_path"), other.value("SHOW TimeZone")) == ("pg_catalog", "UTC")
    other.execute("COMMIT")
    assert db.rows(state) == [before]

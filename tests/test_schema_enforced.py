"""A set that says it is enforced is enforced, whatever the settings and the schema changes."""

from collections.abc import Callable

import pytest

from servers import Connection, Database

MODE = "SELECT mode FROM aic_rule_sets"
BAD = "INSERT INTO stock VALUES (-1)"


@pytest.fixture
def stock(db: Connection) -> Connection:
    db.execute("CREATE TABLE stock (n int); INSERT INTO stock VALUES (5)")
    db.enforce("s", "in_stock: stock s WHERE s.n < 0", "reject")
    db.notices.clear()
    return db


@pytest.mark.parametrize(
    ("setting", "condition", "value"),
    [
        ("default_text_search_config = simple", "to_tsvector(t.x) @@ 'bet'", "betting"),
        ("TimeZone = 'Asia/Tokyo'", "t.x::timestamptz = '2020-01-01 00:00+00'", "2020-01-01"),
        (
            "timezone_abbreviations = 'India'",
            "t.x::timestamptz = '2020-01-01 10:00+00'",
            "2020-01-01 12:00 IST",
        ),
        ("xmlbinary = hex", "xmlelement(name a, t.x::bytea)::text = '<a>YQ==</a>'", "a"),
        ("pg_trgm.similarity_threshold = 1", "t.x % 'casino'", "casinos"),
    ],
)
def test_a_writers_settings_change_nothing(
    db: Connection, database: Database, setting: str, condition: str, value: str
) -> None:
    if setting.startswith("pg_trgm"):
        if not db.has_extension("pg_trgm"):
            pytest.skip("the server has no pg_trgm")
        db.execute("CREATE EXTENSION pg_trgm")
    if setting.startswith("xml") and "libxml" not in db.value(
        "SELECT setting FROM pg_config WHERE name = 'CONFIGURE'"
    ):
        pytest.skip("the server has no XML")
    db.execute("SET default_text_search_config = english; CREATE TABLE t (x text)")
    db.enforce("s", f"t WHERE {condition}", "reject")

    for prelude in (f"SET {setting}", "SELECT"):
        writer = database.connect()
        writer.execute(prelude)
        writer.fails("23000", "INSERT INTO t VALUES (%s)", value)


def test_a_rule_that_reads_a_setting_is_warned_of(stock: Connection) -> None:
    stock.enforce("s", "stock s WHERE s.n::text = current_setting('app.banned', true)")
    assert any("current_setting" in notice for notice in stock.notices)


def test_dropping_a_trigger_turns_the_set_off(stock: Connection) -> None:
    stock.execute("DROP TRIGGER aic_s_insert ON stock; DROP TRIGGER aic_s_update ON stock")
    assert stock.value(MODE) == "off"
    [warning] = stock.notices
    assert "no longer enforced" in warning


@pytest.mark.parametrize(
    "change",
    [
        "DISABLE TRIGGER ALL",
        "DISABLE TRIGGER USER",
        "DISABLE TRIGGER aic_s_insert",
        "ENABLE REPLICA TRIGGER aic_s_update",
    ],
)
@pytest.mark.parametrize(
    "again", ["ALTER TABLE stock ENABLE TRIGGER ALL", "SELECT aic_enforce('s', 'reject')"]
)
def test_a_set_is_off_while_a_trigger_is_disabled(
    stock: Connection, change: str, again: str
) -> None:
    stock.execute(f"ALTER TABLE stock {change}")
    assert stock.value(MODE) == "off"
    assert "no longer enforced" in stock.notices[0]
    stock.execute(again)
    assert stock.value(MODE) == "reject"
    stock.fails("23000", BAD)
    stock.fails("23000", "UPDATE stock SET n = -1")


@pytest.mark.parametrize(("validate", "mode"), [(True, "off"), (False, "reject")])
def test_violations_that_came_in_meanwhile_keep_a_validated_set_off(
    stock: Connection, validate: bool, mode: str
) -> None:
    stock.execute("SELECT aic_enforce('s', 'reject', validate => %s)", (validate,))
    stock.execute(f"ALTER TABLE stock DISABLE TRIGGER ALL; {BAD}")
    stock.execute("ALTER TABLE stock ENABLE TRIGGER ALL")
    assert stock.value(MODE) == mode
    assert ("violate its rules" in stock.notices[-1]) == validate


@pytest.mark.parametrize(
    "trigger",
    ["aic_s_insert AFTER INSERT ON stock", "definition INSTEAD OF INSERT ON aic_rule_set_s"],
)
def test_a_trigger_cannot_be_replaced(stock: Connection, trigger: str) -> None:
    function = "FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
    stock.fails("2BP01", f"CREATE OR REPLACE TRIGGER {trigger} {function}")


def test_a_renamed_trigger_goes_on_working(stock: Connection) -> None:
    stock.execute("ALTER TRIGGER aic_s_insert ON stock RENAME TO mine")
    stock.fails("23000", BAD)
    stock.execute("SELECT aic_drop('s')")
    assert stock.rows("SELECT FROM pg_trigger WHERE tgrelid = 'stock'::regclass") == []


def test_a_trigger_that_only_names_a_set_changes_nothing(stock: Connection) -> None:
    stock.execute("""
        CREATE TABLE other (n int);
        CREATE TRIGGER t AFTER INSERT ON other REFERENCING NEW TABLE AS new_rows
          EXECUTE FUNCTION aic_private.watch('s');
        INSERT INTO other VALUES (-1);
        ALTER TABLE other DISABLE TRIGGER t; DROP TRIGGER t ON other""")
    assert stock.value(MODE) == "reject"


@pytest.mark.parametrize(
    "drop", ["DROP VIEW aic_rule_set_s", "DROP TRIGGER definition ON aic_rule_set_s"]
)
def test_dropping_its_view_or_definition_drops_the_set(stock: Connection, drop: str) -> None:
    stock.fails("0A000", "ALTER VIEW aic_rule_set_s RENAME TO other")
    stock.execute(f"{drop}; {BAD}; DELETE FROM stock")
    assert stock.rows(MODE) == []
    assert 'rule set "s"' in stock.notices[0]
    stock.enforce("s", "stock s WHERE s.n < 0", "reject")
    stock.fails("23000", BAD)


def test_a_set_outlives_the_schema_of_its_view(stock: Connection) -> None:
    stock.execute("CREATE SCHEMA old; CREATE TABLE old.t (n int)")
    stock.enforce("s", "gone: old.t WHERE t.n < 0; kept: stock s WHERE s.n < 0", "reject")
    stock.execute("SELECT aic_grant('s', 'pg_monitor'); DROP SCHEMA old CASCADE")
    assert stock.column("SELECT name FROM aic_rule_set_s") == ["kept"]
    assert "pg_monitor" in stock.value("SELECT aic_source('s')")
    stock.fails("23000", BAD)


def test_a_set_leaves_a_schema_with_its_tables(stock: Connection) -> None:
    stock.execute("CREATE SCHEMA a; ALTER TABLE stock SET SCHEMA a")
    assert stock.column("SELECT name FROM a.aic_rule_set_s") == ["in_stock"]
    stock.execute("DROP TABLE a.stock CASCADE; DROP SCHEMA a")


def test_a_cascade_warns_of_each_rule(stock: Connection) -> None:
    stock.execute("SET client_min_messages = warning; ALTER TABLE stock DROP n CASCADE")
    [warning] = stock.notices
    assert "s.n < 0" in warning


@pytest.mark.parametrize(
    ("setup", "condition", "change"),
    [
        (
            "CREATE TYPE item AS (x numeric); CREATE TABLE t OF item; INSERT INTO t VALUES (0.4)",
            "t.x = 0",
            "ALTER TYPE item ALTER ATTRIBUTE x TYPE int CASCADE",
        ),
        (
            """CREATE TABLE t AS SELECT 1 AS x;
               CREATE FUNCTION bad(int) RETURNS bool IMMUTABLE RETURN false""",
            "bad(t.x)",
            "CREATE OR REPLACE FUNCTION bad(int) RETURNS bool IMMUTABLE RETURN true",
        ),
        (
            """CREATE TABLE t AS SELECT 1 AS x;
               CREATE FUNCTION deep(int) RETURNS bool IMMUTABLE RETURN false;
               CREATE FUNCTION bad(int) RETURNS bool IMMUTABLE RETURN deep($1);
               CREATE OPERATOR !! (RIGHTARG = int, FUNCTION = bad)""",
            "!! t.x",
            "CREATE OR REPLACE FUNCTION deep(int) RETURNS bool IMMUTABLE RETURN true",
        ),
        (
            "CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE t AS SELECT 'glad'::mood AS x",
            "t.x::text = 'sad'",
            "ALTER TYPE mood RENAME VALUE 'glad' TO 'sad'",
        ),
        (
            """CREATE TABLE t AS SELECT 'betting' AS x;
               CREATE TEXT SEARCH CONFIGURATION own (COPY = simple);
               SET default_text_search_config = own""",
            "to_tsvector(t.x) @@ 'bet'",
            "ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH english_stem",
        ),
        ("CREATE TABLE t AS SELECT 1 AS x", "NOT t IS NOT NULL", "ALTER TABLE t ADD y int"),
        (
            "CREATE TABLE t (x int); CREATE TABLE heir AS SELECT -1 AS x",
            "t.x < 0",
            "ALTER TABLE heir INHERIT t",
        ),
        (
            """CREATE TABLE t (n int, x int GENERATED ALWAYS AS (n) STORED);
               INSERT INTO t VALUES (1)""",
            "t.x < 0",
            "ALTER TABLE t ALTER x SET EXPRESSION AS (-n)",
        ),
    ],
)
def test_a_change_that_makes_a_violation_fails(
    db: Connection, setup: str, condition: str, change: str
) -> None:
    if "SET EXPRESSION" in change and db.info.server_version < 170000:
        pytest.skip("it came with PostgreSQL 17")
    db.execute(setup)
    db.enforce("s", f"r: t WHERE {condition}", "reject")
    assert db.fails("23000", change).constraint_name == "r"

    db.execute("SELECT aic_enforce('s', 'warn')")
    db.execute(change)
    assert 'rule "r"' in db.notices[-1]


def test_an_heir_that_leaves_takes_its_rows(db: Connection) -> None:
    db.execute("""
        CREATE TABLE teams (id int); CREATE TABLE clubs () INHERITS (teams);
        INSERT INTO clubs VALUES (1); CREATE TABLE players AS SELECT 1 AS id""")
    db.enforce("s", "players p, NOT teams(id = p.id)", "reject")
    db.fails("23000", "ALTER TABLE clubs NO INHERIT teams")
    db.fails("23000", "DROP TABLE clubs")
    db.execute("CREATE TABLE groups (id int)")
    db.fails("0A000", "ALTER TABLE clubs INHERIT groups")
    db.fails("0A000", "CREATE TABLE mixed () INHERITS (teams, groups)")


def test_a_domains_new_check_is_heeded(db: Connection, database: Database) -> None:
    db.execute("CREATE DOMAIN amount AS int; CREATE TABLE t AS SELECT 500::amount AS n")
    rules = "t WHERE t.n > 99 => UPDATE t SET n = 0 | DELETE t; COST DELETE t = 5"
    db.execute("SELECT aic_define('s', %s), aic_repairs('s')", (rules,))
    database.connect().execute("ALTER DOMAIN amount ADD CHECK (VALUE > 0)")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1


def test_needing_rows_of_an_unlogged_table_is_warned_of(enforced_shop: Connection) -> None:
    db = enforced_shop
    db.notices.clear()
    db.execute("ALTER TABLE lines SET UNLOGGED; ALTER TABLE customers SET UNLOGGED")
    db.execute("SELECT aic_enforce('shop', 'reject')")
    assert ["unlogged table public.customers" in notice for notice in db.notices] == [True, True]


@pytest.mark.parametrize("text", ["", "-- all in one line: stock s WHERE s.n < 0;"])
def test_text_without_a_rule_shows_the_rules_that_it_ends(stock: Connection, text: str) -> None:
    assert stock.value("SELECT aic_define('s', %s)", text) == 0
    assert "in_stock: public.stock s WHERE s.n < 0" in stock.notices[0]


@pytest.mark.parametrize(
    ("tables", "rename"),
    [
        (
            "CREATE TABLE base (plate text); CREATE TABLE vans () INHERITS (base)",
            "ALTER TABLE base RENAME plate TO licence",
        ),
        (
            "CREATE TYPE van AS (plate text); CREATE TABLE vans OF van",
            "ALTER TYPE van RENAME ATTRIBUTE plate TO licence CASCADE",
        ),
    ],
)
def test_the_log_follows_a_column_that_is_renamed_from_afar(
    db: Connection, tables: str, rename: str
) -> None:
    db.execute(f"{tables}; INSERT INTO vans VALUES ('X-1')")
    db.execute("SELECT aic_define('s', $$ vans v WHERE v.plate > '' => DELETE v $$)")
    db.execute(f"SELECT aic_apply_best('s'); SET quote_all_identifiers = on; {rename}")
    db.execute("ALTER TABLE vans RENAME TO cars; SELECT aic_undo(1)")
    assert db.column("SELECT licence FROM cars") == ["X-1"]
    assert db.value("SELECT violations FROM aic_audit('s')") == 1


def test_unrelated_changes_bind_no_rule(db: Connection, database: Database) -> None:
    """Binding a rule casts its constants, and this domain says when that happens."""
    db.execute("""
        CREATE FUNCTION tell() RETURNS bool LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'bound'; RETURN true; END $$;
        CREATE SCHEMA other; CREATE TABLE other.stock (n int);
        CREATE DOMAIN loud AS int CHECK (tell()); CREATE TABLE stock (n loud[]);
        SELECT aic_define('s', $$ stock s WHERE s.n = '{1}' $$)""")
    other = database.connect()
    other.execute("""
        CREATE TABLE drafts (n int PRIMARY KEY); ALTER TABLE drafts ADD m int;
        ALTER TABLE drafts RENAME n TO k; ALTER TABLE drafts RENAME TO notes;
        CREATE OR REPLACE FUNCTION f() RETURNS int RETURN 1; ALTER FUNCTION f RENAME TO g;
        ALTER TABLE other.stock DROP n;
        CREATE TYPE mood AS ENUM (); DROP TABLE notes CASCADE; DROP FUNCTION g""")
    if other.has_extension("citext"):
        other.execute("CREATE EXTENSION citext")
    assert other.notices == []
    other.execute("ALTER TABLE stock RENAME n TO k")
    assert "bound" in other.notices


def test_users_event_triggers_never_run_for_our_own_changes(
    db: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    db.execute("""
        GRANT ALL ON SCHEMA public TO PUBLIC;
        CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE '% by %', TG_TAG, current_user; END $$;
        CREATE EVENT TRIGGER started ON ddl_command_start EXECUTE FUNCTION tell();
        CREATE EVENT TRIGGER dropped ON sql_drop EXECUTE FUNCTION tell()""")
    owner = database.connect(new_role())
    owner.execute("CREATE TABLE stock (n int)")
    owner.enforce("s", "stock s WHERE s.n < 0 => DELETE s")
    owner.execute(BAD)
    owner.execute("SELECT aic_drop('s')")
    assert [n for n in owner.notices if " by " in n] == [f"CREATE TABLE by {owner.info.user}"]
    db.execute("DROP FUNCTION tell CASCADE")


def test_an_extension_does_not_capture_a_name(db: Connection) -> None:
    if not db.has_extension("fuzzystrmatch"):
        pytest.skip("the server has no fuzzystrmatch")
    db.execute("""
        CREATE SCHEMA lib; SET search_path = public, lib; CREATE TABLE t (x text);
        CREATE FUNCTION lib.soundex(text) RETURNS text IMMUTABLE RETURN $1;
        SELECT aic_define('s', $$ t WHERE soundex(t.x) = '' $$)""")
    db.fails("2BP01", "CREATE EXTENSION fuzzystrmatch")


def test_the_extension_takes_unenforced_sets_along(stock: Connection) -> None:
    stock.fails("2BP01", "DROP EXTENSION pg_aic")
    stock.execute("SELECT aic_enforce('s', 'off'); DROP EXTENSION pg_aic")
    assert stock.value("SELECT to_regclass('aic_rule_set_s')") is None


@pytest.fixture
def viewed(db: Connection) -> Connection:
    """A rule that reaches the table `teams` only through two views."""
    db.execute("""
        CREATE TABLE teams (id int, live bool); CREATE TABLE clubs (id int);
        CREATE TABLE players (team int); CREATE VIEW every AS TABLE teams;
        CREATE VIEW living AS SELECT id FROM every WHERE live;
        INSERT INTO teams VALUES (1, true); INSERT INTO players VALUES (1)""")
    db.enforce("s", "r: players p, NOT living(id = p.team) => DELETE p", "reject")
    return db


def test_a_replaced_view_is_validated_and_watched(viewed: Connection) -> None:
    replace = "CREATE OR REPLACE VIEW every AS SELECT id, true AS live FROM clubs"
    viewed.fails("23000", replace)
    viewed.execute(f"INSERT INTO clubs VALUES (1); {replace}; DROP TABLE teams")
    viewed.fails("23000", "DELETE FROM clubs")


@pytest.mark.parametrize(
    "rename",
    [
        "ALTER VIEW living RENAME TO alive",
        "ALTER VIEW living RENAME id TO key",
        "ALTER TABLE teams RENAME live TO active",
        "CREATE SCHEMA s; ALTER VIEW living SET SCHEMA s",
    ],
)
def test_rules_follow_renames_in_views(viewed: Connection, rename: str) -> None:
    viewed.execute(rename)
    viewed.fails("23000", "DELETE FROM teams")


def test_what_a_view_reads_is_followed(viewed: Connection) -> None:
    viewed.execute("CREATE TABLE more () INHERITS (teams); INSERT INTO more VALUES (2, true)")
    viewed.execute("INSERT INTO players VALUES (2)")
    viewed.fails("23000", "DELETE FROM more")
    viewed.fails("2BP01", "DROP VIEW living")
    viewed.execute("DROP TABLE teams CASCADE; INSERT INTO players VALUES (3)")
    assert viewed.rows("TABLE aic_rules") == []


def test_rules_follow_the_names_in_a_subquery(viewed: Connection) -> None:
    rule = "players p WHERE NOT EXISTS (SELECT FROM teams WHERE id = team AND live)"
    viewed.enforce("s", rule, "reject")
    viewed.execute("ALTER TABLE teams RENAME id TO key; ALTER TABLE teams RENAME TO sides")
    viewed.execute("ALTER TABLE sides ADD team int")
    viewed.execute("INSERT INTO players VALUES (1)")
    viewed.fails("23000", "INSERT INTO players VALUES (2)")


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("t x, t(a = x.a) y WHERE x.id < y.id", "ALTER TYPE place DROP ATTRIBUTE zip"),
        ("t WHERE NOT (a IS NOT NULL)", "ALTER TYPE place ADD ATTRIBUTE floor int"),
        ("t WHERE to_jsonb(a) ? 'road'", "ALTER TYPE place RENAME ATTRIBUTE street TO road"),
        ("t x WHERE to_jsonb(x) ? 'z'", "ALTER TABLE t RENAME a TO z"),
    ],
)
def test_a_new_shape_of_a_row_is_checked(db: Connection, rule: str, change: str) -> None:
    db.execute("""
        CREATE TYPE place AS (street text, zip int); CREATE TABLE t (id int PRIMARY KEY, a place);
        INSERT INTO t VALUES (1, ('Main', 1)), (2, ('Main', 2))""")
    db.enforce("s", rule, "reject")
    db.fails("23000", change)


def test_dropping_a_key_cascades_through_a_view(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, name text);
        CREATE VIEW v AS SELECT id, name, count(*) FROM t GROUP BY id""")
    db.enforce("s", "STORED v WHERE v.count > 3", "reject")
    db.execute("ALTER TABLE t DROP CONSTRAINT t_pkey CASCADE")
    assert db.rows("TABLE aic_rules") == []

"""Rules follow schema changes, and protect what they use."""

import pytest

from servers import Connection, Database, wait_for

pytestmark = pytest.mark.usefixtures("enforced_shop")

RULES = "SELECT name FROM aic_rules WHERE rule_set = %s ORDER BY position"
TEXT = "SELECT string_agg(definition, ';') FROM aic_rules"
WATCHERS = """
    SELECT count(*) FROM pg_trigger WHERE tgrelid = %s::regclass AND tgname LIKE 'aic%%'"""


@pytest.mark.parametrize(
    ("change", "customers", "orders", "shown"),
    [
        ("ALTER TABLE customers RENAME TO clients", "clients", "orders", "clients"),
        ("ALTER INDEX orders RENAME TO sales", "customers", "sales", "sales"),
        ('ALTER TABLE orders RENAME TO "not"', "customers", '"not"', '"not"'),
        ('ALTER TABLE customers RENAME TO "a.""B; --"', '"a.""B; --"', "orders", '"a.""B; --"'),
        ("ALTER TABLE customers RENAME TO o", "o", "orders", "o"),
        ("ALTER TABLE orders RENAME customer_id TO buyer", "customers", "orders", "buyer"),
        ('ALTER TABLE orders RENAME customer_id TO "where"', "customers", "orders", '"where"'),
        ("CREATE SCHEMA s; ALTER TABLE orders SET SCHEMA s", "customers", "s.orders", "s.orders"),
        (
            """ALTER TABLE orders RENAME TO t; ALTER TABLE customers RENAME TO orders;
               ALTER TABLE t RENAME TO customers""",
            "orders",
            "customers",
            "orders",
        ),
        (
            """ALTER TABLE orders RENAME customer_id TO old; ALTER TABLE orders ADD customer_id int;
               ALTER TABLE orders DROP customer_id""",
            "customers",
            "orders",
            "old",
        ),
        (
            "DO $$ BEGIN ALTER TABLE orders RENAME TO sales; END $$",
            "customers",
            "sales",
            "sales",
        ),
    ],
)
def test_rules_enforcement_and_undo_follow_renames(
    db: Connection, database: Database, change: str, customers: str, orders: str, shown: str
) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    database.connect().execute(change)
    assert shown in db.value(TEXT)
    db.execute(f"INSERT INTO {customers} VALUES (1); SELECT aic_undo(1)")
    assert db.ids(f"{orders} lines") == [10, 20, 100, 200]
    db.execute("SELECT aic_define('shop', %s)", (db.value(TEXT),))
    db.execute(f"DELETE FROM {customers} WHERE id = 2")
    assert db.ids(f"{orders} lines") == [10, 100]


def test_a_schema_is_renamed_with_the_extension_in_it(db: Connection) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    db.execute('ALTER SCHEMA public RENAME TO "Shop"; SET search_path = "Shop"')
    db.execute("INSERT INTO customers VALUES (1); SELECT aic_undo(1)")
    db.execute("DELETE FROM customers WHERE id = 2")
    assert db.ids() == [1, 10, 100]


def test_a_rolled_back_rename_changes_nothing(db: Connection) -> None:
    before = db.value(TEXT)
    db.execute("BEGIN; ALTER TABLE orders RENAME TO x; INSERT INTO x VALUES (30, 3); ROLLBACK")
    db.execute("DELETE FROM customers WHERE id = 1")
    assert (db.value(TEXT), db.ids()) == (before, [2, 20, 200])


@pytest.mark.parametrize(
    "rule",
    [
        "orders WHERE orders.note = 'bad' => DELETE orders",
        "public.orders WHERE note = 'bad' => DELETE public.orders",
        "orders(note = 'bad') => DELETE orders",
        "orders(WHERE note = 'bad') o => UPDATE o SET note = note || '!'",
        "orders o WHERE o.NOTE /* note */ = 'bad' AND 'note' <> 'orders' => DELETE o",
        "orders o, NOT orders(id = -o.id WHERE note = 'ok') p WHERE o.note = 'bad' => DELETE o",
        "OUT orders(note = 'bad') <-",
        "orders o WHERE o.note = 'bad' => DELETE o; COST DELETE orders = length(orders.note)",
    ],
)
@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE orders RENAME note TO remark; ALTER TABLE orders RENAME TO sales",
        "ALTER TABLE orders RENAME TO sales; ALTER TABLE sales RENAME note TO o",
    ],
    ids=["fresh names", "the name of an alias"],
)
def test_every_mention_is_renamed(db: Connection, rule: str, change: str) -> None:
    db.enforce("s", rule)
    db.execute(change)
    db.execute("INSERT INTO sales VALUES (30, 1, 'bad')")
    assert db.column("SELECT rule_set FROM aic_log") == ["s"]


def test_a_field_of_a_whole_row_cannot_be_renamed(db: Connection) -> None:
    db.enforce("s", "orders o WHERE (o).note = 'bad' => DELETE o")
    error = db.fails("42703", "ALTER TABLE orders RENAME note TO remark")
    assert "aic_define" in str(error.message_hint)


def test_a_new_column_does_not_capture_a_name(db: Connection) -> None:
    db.enforce("s", "orders o, NOT customers(id = o.customer_id WHERE note <> 'bad') => DELETE o")
    db.enforce("t", "orders o, customers(id = customer_id) c WHERE note = 'worse' => DELETE o")
    db.execute("ALTER TABLE customers ADD note text DEFAULT 'good'")
    db.execute("INSERT INTO orders VALUES (30, 1, 'bad'), (40, 1, 'worse')")
    assert db.ids("orders") == [10, 20]


def test_a_new_table_does_not_capture_a_name(db: Connection) -> None:
    db.execute("CREATE SCHEMA postgres; CREATE TABLE postgres.customers (id int)")
    assert db.value("SELECT sum(violations) FROM aic_audit()") == 0


@pytest.mark.parametrize("kind", ["bigint", "numeric", "smallint"])
def test_a_type_that_fits(db: Connection, kind: str) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    db.execute(f"ALTER TABLE orders ALTER customer_id TYPE {kind}")
    db.execute("INSERT INTO customers VALUES (1); SELECT aic_undo(1)")
    db.execute("DELETE FROM customers WHERE id = 2")
    assert db.ids() == [1, 10, 100]


def test_a_type_that_does_not_fit(db: Connection) -> None:
    error = db.fails("42883", "ALTER TABLE orders ALTER customer_id TYPE text")
    assert "has_customer" in f"{error.message_primary} {error.message_detail} {error.context}"


def test_a_conversion_counts_as_a_write(db: Connection) -> None:
    db.execute("ALTER TABLE orders ALTER customer_id TYPE int USING customer_id * 2")
    assert db.ids() == [1, 2, 10, 100]


@pytest.mark.parametrize(
    ("drop", "left"),
    [
        ("DROP TABLE customers", ["has_order"]),
        ("DROP TABLE lines", ["has_customer"]),
        ("DROP TABLE customers, orders, lines", []),
        ("ALTER TABLE orders DROP customer_id", ["has_order"]),
        ("ALTER TABLE orders ADD x int, DROP id", ["has_customer"]),
    ],
)
def test_drops(db: Connection, drop: str, left: list[str]) -> None:
    db.fails("2BP01", drop)
    db.execute(f"INSERT INTO orders VALUES (30, 1); {drop} CASCADE")
    assert db.column(RULES, "shop") == left
    assert any("cascades to rule" in notice for notice in db.notices)
    assert db.value("SELECT count(*) FROM aic_audit('shop')") == len(left)


def test_a_column_that_is_replaced_in_one_command_is_still_dropped(db: Connection) -> None:
    db.fails("2BP01", "ALTER TABLE orders DROP customer_id, ADD customer_id int DEFAULT 404")


def test_what_is_left_after_a_cascade_is_enforced(db: Connection) -> None:
    db.execute("DROP TABLE lines CASCADE; DELETE FROM customers WHERE id = 1")
    assert db.ids("orders") == [20]
    db.execute("DROP TABLE customers CASCADE")
    assert db.value(WATCHERS, "orders") == 0


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE orders DROP note",
        "ALTER TABLE orders DROP CONSTRAINT orders_pkey",
        "DROP INDEX orders_customer_id_idx",
        "REINDEX INDEX CONCURRENTLY orders_customer_id_idx",
        "VACUUM FULL orders",
        "ALTER TABLE orders SET UNLOGGED",
        "ALTER TABLE orders ADD CHECK (id > 0), ADD UNIQUE (customer_id)",
        "CREATE TABLE copy (LIKE orders INCLUDING ALL); DROP TABLE copy",
    ],
)
def test_changes_that_rules_do_not_mind(db: Connection, database: Database, change: str) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    database.connect().execute(change)
    db.execute("DELETE FROM customers")
    assert db.ids() == []


def test_a_new_key_joins_the_rules(db: Connection, database: Database) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    database.connect().execute("""
        CREATE TABLE parcels (id int REFERENCES lines ON DELETE CASCADE);
        INSERT INTO parcels VALUES (200)""")
    db.execute("DELETE FROM customers")
    assert db.column("SELECT cost FROM aic_log ORDER BY id") == [2, 3]


def test_enforcing_again_restores_a_dropped_trigger(db: Connection) -> None:
    db.execute("DROP TRIGGER aic_shop_delete ON customers; SELECT aic_enforce('shop', 'repair')")
    db.execute("DELETE FROM customers")
    assert db.ids() == []


def test_a_watched_table_is_watched_through_a_new_parent(db: Connection) -> None:
    db.execute("CREATE TABLE everyone (LIKE customers) PARTITION BY LIST (id)")
    db.execute("ALTER TABLE everyone ATTACH PARTITION customers DEFAULT")
    db.execute("DELETE FROM everyone WHERE id = 1")
    assert db.ids() == [2, 20, 200]


OBJECTS = """
    CREATE SCHEMA lib; CREATE SCHEMA other; SET search_path = public, lib;
    CREATE FUNCTION lib.odd(int) RETURNS bool IMMUTABLE RETURN $1 % 2 = 1;
    CREATE FUNCTION lib.divides(int, int) RETURNS bool IMMUTABLE RETURN $2 % $1 = 0;
    CREATE OPERATOR lib.%% (LEFTARG = int, RIGHTARG = int, FUNCTION = divides);
    CREATE DOMAIN lib.code AS int; CREATE COLLATION lib.plain FROM "C";
    CREATE TYPE lib.mood AS ENUM ('sad', 'glad'); CREATE TYPE lib.pair AS (a int, b int);
    CREATE TABLE t (id int, mood mood, pair pair)"""
USES = {
    "function": "t WHERE odd(t.id) => DELETE t",
    "operator": "t WHERE 3 %% t.id => DELETE t",
    "domain": "t WHERE t.id::code = 3 => DELETE t",
    "collation": "t WHERE t.id::text COLLATE plain = '3' => DELETE t",
    "label": "t WHERE t.mood = 'sad' => DELETE t",
    "cast": "t WHERE t.mood = 'sad'::lib.mood => DELETE t",
    "field": "t WHERE (t.pair).a = 1 => DELETE t",
    "table": "t WHERE t.tableoid = 't'::regclass => DELETE t",
    "cost": "t => DELETE t; COST DELETE t = 1 + odd(id)::int",
}


@pytest.mark.parametrize(
    ("use", "change"),
    [
        ("function", "ALTER FUNCTION odd RENAME TO uneven"),
        ("function", "ALTER FUNCTION odd SET SCHEMA other"),
        ("function", "ALTER SCHEMA lib RENAME TO library"),
        ("cost", "ALTER FUNCTION odd RENAME TO uneven"),
        ("operator", "ALTER OPERATOR %% (int, int) SET SCHEMA other"),
        ("domain", "ALTER DOMAIN code RENAME TO number"),
        ("domain", "ALTER DOMAIN code SET SCHEMA other"),
        ("collation", "ALTER COLLATION plain RENAME TO bytes"),
        ("label", "ALTER TYPE mood RENAME TO feeling"),
        ("label", "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"),
        ("cast", "ALTER TYPE mood RENAME TO feeling"),
        ("cast", "ALTER SCHEMA lib RENAME TO library"),
        ("field", "ALTER TYPE pair RENAME ATTRIBUTE a TO first"),
        ("table", "ALTER TABLE t RENAME TO u"),
    ],
)
def test_renaming_another_object_never_breaks_a_rule(db: Connection, use: str, change: str) -> None:
    db.execute(OBJECTS + "; INSERT INTO t VALUES (3, 'sad', (1, 2))")
    db.execute("SELECT aic_define('s', %s)", (USES[use],))
    # Only tables, columns and schemas have to be followed. The rest may be refused.
    refusal = "" if "ALTER SCHEMA" in change else "EXCEPTION WHEN OTHERS THEN NULL;"
    db.execute(f"DO $$ BEGIN {change}; {refusal} END $$")
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1


@pytest.mark.parametrize(
    ("use", "drop"),
    [
        ("function", "DROP FUNCTION odd"),
        ("operator", "DROP OPERATOR %% (int, int)"),
        ("domain", "DROP DOMAIN code"),
        ("collation", "DROP COLLATION plain"),
        ("label", "DROP TYPE mood"),
        ("field", "ALTER TYPE pair DROP ATTRIBUTE a"),
        ("function", "DROP SCHEMA lib"),
    ],
)
def test_other_objects_are_protected(db: Connection, use: str, drop: str) -> None:
    db.execute(OBJECTS)
    db.enforce("s", f"kept: t WHERE t.id < 0 => DELETE t; uses: {USES[use]}")
    db.fails("2BP01", drop)
    db.execute(drop + " CASCADE")
    assert db.column(RULES, "s") == ["kept"]
    db.execute("INSERT INTO t (id) VALUES (-1), (3)")
    assert db.ids("t") == [3]


def test_a_dropped_function_is_not_replaced_by_its_overload(db: Connection) -> None:
    db.execute(OBJECTS + "; CREATE FUNCTION odd(bigint) RETURNS bool IMMUTABLE RETURN true")
    db.enforce("s", USES["function"])
    db.fails("2BP01", "DROP FUNCTION odd(int)")


def test_a_replaced_function_takes_effect(db: Connection, database: Database) -> None:
    db.execute(OBJECTS)
    db.enforce("s", USES["function"])
    db.execute("INSERT INTO t VALUES (1)")
    database.connect().execute(
        "CREATE OR REPLACE FUNCTION lib.odd(int) RETURNS bool IMMUTABLE RETURN $1 = 2"
    )
    db.execute("INSERT INTO t VALUES (1), (2)")
    assert db.ids("t") == [1]
    db.fails("42P17", "CREATE OR REPLACE FUNCTION lib.odd(int) RETURNS bool RETURN random() > 0")


def test_a_temporary_table_leaves_no_broken_set(db: Connection, database: Database) -> None:
    other = database.connect()
    other.execute("""
        CREATE TEMP TABLE scratch (id int);
        DO $$ BEGIN PERFORM aic_define('temp', 'scratch s => DELETE s');
        EXCEPTION WHEN feature_not_supported OR invalid_object_definition THEN NULL; END $$""")
    other.close()
    wait_for(db, "SELECT NOT EXISTS (SELECT FROM pg_class WHERE relname = 'scratch')")
    assert db.value("SELECT sum(violations) FROM aic_audit()") == 0


def test_unrelated_changes_do_not_wait_for_a_locked_table(
    db: Connection, database: Database
) -> None:
    db.execute("BEGIN; ALTER TABLE orders ADD x int")
    other = database.connect(options="-c statement_timeout=5s -c log_lock_waits=on")
    other.execute("SET deadlock_timeout = 1; SET client_min_messages = log")
    other.execute("CREATE TABLE unrelated (id int); ALTER TABLE unrelated RENAME id TO key")
    assert other.notices == []


def test_a_rename_under_an_old_snapshot_loses_no_other(db: Connection, database: Database) -> None:
    other = database.connect()
    other.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("ALTER TABLE customers RENAME TO clients")
    other.execute("ALTER TABLE lines RENAME TO items; COMMIT")
    db.execute("DELETE FROM clients WHERE id = 1")
    assert db.ids("orders items") == [20, 200]


def test_undo_after_columns_come_and_go(db: Connection) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    db.execute("ALTER TABLE orders ADD paid bool NOT NULL DEFAULT true")
    db.execute("INSERT INTO customers VALUES (1); SELECT aic_undo(1)")
    assert db.rows("TABLE orders ORDER BY id LIMIT 1") == [(10, 1, "confidential", True)]


def test_undo_after_its_table_is_dropped(db: Connection) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    db.execute("DROP TABLE lines CASCADE")
    db.fails("55000", "SELECT aic_undo(1)")


def test_the_extension_is_dropped_and_created_again(db: Connection) -> None:
    db.execute("DROP EXTENSION pg_aic CASCADE")
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.value("SELECT to_regnamespace('aic_private')") is None
    db.execute("CREATE SCHEMA aic; CREATE EXTENSION pg_aic SCHEMA aic")
    db.execute("SET search_path = public, aic")
    db.enforce("shop", "lines l, NOT orders(id = l.order_id) => DELETE l")
    db.execute("DELETE FROM orders WHERE id = 20")
    assert db.ids() == [2, 10, 100]

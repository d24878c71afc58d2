"""The arguments of aic_enforce, what a failed commit says, and the limits of a commit."""

from collections.abc import Callable

import pytest

from servers import Connection, Database, Server

pytestmark = pytest.mark.usefixtures("enforced_shop")

CHOICE = "has_customer: orders o, NOT customers(id = o.customer_id) => INSERT customers | DELETE o"
TRIGGERS = "SELECT count(*) FROM pg_trigger WHERE tgrelid = 'orders'::regclass"


def test_a_repair_is_announced_and_logged(db: Connection) -> None:
    db.execute("DELETE FROM customers WHERE id = 1")
    [notice] = db.notices
    assert '"shop"' in notice
    assert "2 rows deleted" in notice
    assert db.rows("""
        SELECT at_commit, applied_by, op, "table", rule, old_row
        FROM aic_log JOIN aic_log_actions ON log_id = id ORDER BY rule DESC LIMIT 1""") == [
        (True, "postgres", "delete", "public.lines", "has_order", {"id": 100, "order_id": 10})
    ]


@pytest.mark.parametrize(
    ("mode", "rules", "options", "word"),
    [
        ("reject", CHOICE, {}, "repair"),
        ("repair", CHOICE, {}, "COST"),
        ("repair", CHOICE, {"on_tie": "first", "max_actions": 0}, "max_actions"),
        ("repair", CHOICE.split("=>")[0], {}, "action"),
        ("repair", CHOICE.split("=>")[0], {"semantics": "strictest"}, "action"),
    ],
)
def test_a_failed_commit_reads_like_a_constraint_violation(
    db: Connection, mode: str, rules: str, options: dict[str, object], word: str
) -> None:
    db.enforce("shop", rules, mode, **options)
    error = db.fails("23000", "INSERT INTO orders VALUES (30, 3)")
    fields = error.constraint_name, error.schema_name, error.table_name
    assert fields == ("has_customer", "public", "orders")
    assert '"shop"' in str(error.message_primary)
    assert "30" in str(error.message_detail)
    assert word in str(error.message_hint)


def test_a_tie_is_broken_by_order_or_cost(db: Connection) -> None:
    db.enforce("shop", CHOICE, on_tie="first")
    db.execute("INSERT INTO orders VALUES (30, 3)")
    db.enforce("shop", CHOICE + "; COST INSERT customers = 2")
    db.execute("INSERT INTO orders VALUES (40, 4)")
    assert db.ids("customers orders") == [1, 2, 3, 10, 20, 30]


def test_max_actions_is_inclusive(db: Connection) -> None:
    db.execute("SELECT aic_enforce('shop', 'repair', max_actions => 2)")
    db.fails("23000", "DELETE FROM customers")
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids() == [2, 20, 200]


def test_each_call_states_all_settings(db: Connection) -> None:
    settings = "SELECT mode, semantics, on_tie, max_actions, validate FROM aic_rule_sets"
    db.execute("SELECT aic_enforce('shop', 'REPAIR', 'Founded', 'first', 5, false)")
    db.execute("SELECT aic_define('shop', %s)", (CHOICE,))
    assert db.rows(settings) == [("repair", "founded", "first", 5, False)]
    db.execute("SELECT aic_enforce('shop', 'reject')")
    assert db.rows(settings) == [("reject", "justified", "error", 10000, True)]


@pytest.mark.parametrize(
    "arguments",
    [
        "'on'",
        "'repair', 'weak'",
        "'repair', 'founded_weak'",
        "'repair', 'supported'",
        "'repair', 'best'",
        "'repair', on_tie => 'last'",
        "'repair', max_actions => -1",
    ],
)
def test_bad_arguments(db: Connection, arguments: str) -> None:
    db.fails("22023", f"SELECT aic_enforce('shop', {arguments})")


@pytest.mark.parametrize("call", ["aic_enforce('shop', 'off')", "aic_drop('shop')"])
def test_triggers_are_removed(db: Connection, call: str) -> None:
    assert db.value(TRIGGERS) > 0
    db.execute(f"DELETE FROM customers; SELECT {call}")
    assert db.value(TRIGGERS) == 0
    assert db.ids("orders") == [10, 20]


def test_sets_with_awkward_names_keep_their_own_triggers(db: Connection) -> None:
    names = ["x" * 70 + "1", "x" * 70 + "2", 'It\'s "é" \\', "shop_insert"]
    for number, name in enumerate(names):
        db.enforce(name, f"orders o WHERE o.id = {number} => DELETE o")
    db.execute("SELECT aic_drop(%s)", (names[0],))
    db.execute("INSERT INTO orders SELECT generate_series(0, 3), 1")
    assert db.ids("orders") == [0, 10, 20]


def test_redefining_validates(db: Connection, database: Database) -> None:
    other = database.connect()
    other.execute("INSERT INTO orders VALUES (30, 1)")
    db.fails("23000", "SELECT aic_define('shop', 'orders o WHERE o.id > 20 => DELETE o')")
    db.execute("SELECT aic_define('shop', 'orders o WHERE o.id > 30 => DELETE o')")
    other.execute("INSERT INTO orders VALUES (5, 404), (40, 1)")
    assert db.ids("orders") == [5, 10, 20, 30]


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_enforcement_reaches_an_open_transaction(
    db: Connection, database: Database, level: str
) -> None:
    db.execute("SELECT aic_enforce('shop', 'off')")
    other = database.connect()
    other.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT * FROM aic_audit()")
    db.execute("SELECT aic_enforce('shop', 'repair')")
    other.execute("INSERT INTO orders VALUES (30, 3); COMMIT")
    assert db.ids("orders") == [10, 20]


def test_validation_sees_past_an_old_snapshot(db: Connection, database: Database) -> None:
    db.execute("SELECT aic_enforce('shop', 'off')")
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    database.connect().execute("INSERT INTO orders VALUES (30, 3)")
    db.fails("23000", "SELECT aic_enforce('shop', 'repair')")


def test_materialized_views_cannot_be_watched(db: Connection) -> None:
    db.execute("CREATE MATERIALIZED VIEW m AS TABLE customers")
    db.fails("0A000", "SELECT aic_define('shop', 'orders o, NOT m(id = o.customer_id)')")


@pytest.fixture
def old_orphans(enforced_shop: Connection) -> None:
    enforced_shop.execute("""
        SELECT aic_enforce('shop', 'off'); INSERT INTO orders VALUES (30, 3), (40, 3);
        SELECT aic_enforce('shop', 'repair', validate => false)""")


@pytest.mark.usefixtures("old_orphans")
@pytest.mark.parametrize(
    ("write", "left"),
    [
        ("INSERT INTO orders VALUES (50, 3)", [10, 20, 30, 40]),
        ("UPDATE orders SET note = 'seen' WHERE id = 30", [10, 20, 40]),
        ("UPDATE orders SET customer_id = 1 WHERE id = 30", [10, 20, 30, 40]),
        ("INSERT INTO lines VALUES (300, 30)", [10, 20, 30, 40]),
        ("DELETE FROM customers WHERE id = 1", [20, 30, 40]),
        ("TRUNCATE customers", [30, 40]),
        ("INSERT INTO orders SELECT generate_series(1000, 10999), 3", [10, 20, 30, 40]),
        ("ALTER TABLE orders ALTER customer_id TYPE bigint", [10, 20, 30, 40]),
        (
            "INSERT INTO orders VALUES (50, 3); ALTER TABLE orders ALTER customer_id TYPE bigint",
            [10, 20, 30, 40],
        ),
    ],
)
def test_old_violations_stay_until_their_rows_change(
    db: Connection, write: str, left: list[int]
) -> None:
    db.execute(write)
    assert db.ids("orders") == left


@pytest.mark.usefixtures("old_orphans")
def test_a_conversion_commits_no_new_violation(db: Connection) -> None:
    db.fails("23000", "ALTER TABLE orders ALTER customer_id TYPE int USING customer_id * 2")


@pytest.mark.usefixtures("old_orphans")
def test_old_violations_fail_validation_and_can_be_repaired(db: Connection) -> None:
    error = db.fails("23000", "SELECT aic_enforce('shop', 'repair')")
    assert error.constraint_name == "has_customer"
    assert db.value("SELECT deleted FROM aic_apply_best('shop')") == 2


@pytest.mark.parametrize(
    "rule",
    [
        '"Odd" t, NOT customers(id = t."Buyer") => DELETE t',
        'customers c, NOT "Odd"("Buyer" = c.id, id = c.id + 1) => DELETE c',
        '"Odd" a, "Odd" b WHERE lower(a.mail) = lower(b.mail) AND a.id < b.id => DELETE b',
        '"Odd" t, NOT customers(id = t."Buyer" + 1) => DELETE t',
        '"Odd" t, NOT customers(id = t.mail::int) => DELETE t',
    ],
)
def test_the_suggested_indexes_end_the_warning(db: Connection, rule: str) -> None:
    db.execute('CREATE TABLE "Odd" (id int, "Buyer" int, mail text)')
    db.enforce("odd", rule, validate=False)
    hints = [notice.splitlines()[-1] for notice in db.notices]
    assert hints
    for hint in hints:
        assert hint.startswith("CREATE INDEX")
        db.execute(hint)
    db.notices.clear()
    db.enforce("odd", rule, validate=False)
    assert db.notices == []


def test_a_commit_reads_few_rows_of_large_tables(db: Connection) -> None:
    db.execute("""
        INSERT INTO customers SELECT generate_series(1000, 20999);
        INSERT INTO orders SELECT n, n FROM generate_series(1000, 20999) n;
        INSERT INTO lines SELECT n, n FROM generate_series(1000, 20999) n; ANALYZE""")
    read = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables"
    db.execute("BEGIN")
    before = db.value(read)
    db.execute("""
        DELETE FROM customers WHERE id = 5000; INSERT INTO orders VALUES (30, 3), (40, 1);
        SET CONSTRAINTS ALL IMMEDIATE""")
    assert db.value(read) - before < 100
    assert db.value("SELECT cost FROM aic_log") == 3


def test_commit_timeout(db: Connection) -> None:
    db.execute("""
        CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(100); RETURN NULL; END';
        CREATE TRIGGER slow AFTER DELETE ON orders EXECUTE FUNCTION slow();
        SET aic.commit_timeout = 200""")
    error = db.fails("54000", "DELETE FROM customers WHERE id = 1")
    assert "aic.commit_timeout" in f"{error.message_primary} {error.message_hint}"
    db.execute("INSERT INTO orders VALUES (30, 1); SET CONSTRAINTS ALL IMMEDIATE")
    db.execute("SELECT pg_sleep(0.3)")
    assert db.ids("orders") == [10, 20, 30]


def test_commit_timeout_ends_a_wait_for_a_lock(db: Connection, database: Database) -> None:
    database.connect().execute("BEGIN; SELECT FROM lines FOR UPDATE")
    db.execute("SET aic.commit_timeout = 100")
    db.fails("54000", "DELETE FROM customers WHERE id = 1")


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    "load",
    [
        "INSERT INTO orders SELECT n, n FROM generate_series(1000, 200999) n",
        """DO $$ BEGIN FOR n IN 1000..20999 LOOP INSERT INTO orders VALUES (n, n); END LOOP; END $$
        """,
    ],
    ids=["one statement", "row by row"],
)
def test_a_large_transaction_under_a_small_memory_limit(
    db: Connection, load: str, validate: bool
) -> None:
    db.execute("INSERT INTO customers SELECT generate_series(1003, 200999)")
    db.execute("SELECT aic_enforce('shop', 'repair', validate => %s)", (validate,))
    db.execute(f"BEGIN; SET aic.memory_limit = '4MB'; {load}; SET CONSTRAINTS ALL IMMEDIATE")
    assert db.value("SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid()") < 200
    db.execute("COMMIT")
    assert db.column("SELECT cost FROM aic_log") == [3]


def test_many_checks_stay_within_the_lock_table(
    new_server: Callable[[], Server],
) -> None:
    server = new_server().start("max_locks_per_transaction=10", "max_connections=10")
    with server.create_database().connect() as db:
        db.load_shop()
        db.execute("""
            SET CONSTRAINTS ALL IMMEDIATE;
            DO $$ BEGIN FOR n IN 1000..5999 LOOP
              INSERT INTO customers VALUES (n); INSERT INTO orders VALUES (n, n + n % 100 / 99);
            END LOOP; END $$""")
        assert db.value("SELECT count(*) FROM orders") == 4952

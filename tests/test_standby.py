"""Everything that only reads works on a streaming standby."""

from collections.abc import Callable

from psycopg.types.json import Jsonb

from servers import Server

READS = [
    "aic_audit()",
    "aic_violations('shop')",
    "aic_queries('shop')",
    "aic_ground('shop')",
    "aic_repairs('shop')",
    "aic_repairs('shop', 'weak', 3)",
    "aic_conflicts('shop')",
    "aic_count_repairs('shop')",
    "aic_certain(NULL::orders, 'shop')",
    "aic_possible(NULL::orders, 'shop')",
    "aic_repairs('shop') r, aic_actions(r)",
    "aic_repairs('shop') r, aic_check(r)",
    "aic_repairs('shop') r, aic_explain(r)",
    "aic_import_constraints('orders')",
    "aic_solve('{a}', 'a -> -a.')",
    "aic_rules",
    "aic_log_actions",
]
WRITES = [
    "aic_define('new', 'orders o => DELETE o')",
    "aic_drop('shop')",
    "aic_enforce('shop', 'off')",
    "aic_apply_best('shop')",
    "aic_apply(aic_repairs('shop'))",
    "aic_undo(1)",
]
RULES = """
    orders o, NOT customers(id = o.customer_id) => INSERT customers | DELETE o;
    lines l, NOT orders(id = l.order_id) => UPDATE l SET order_id = NULL"""


def test_a_standby_reads_follows_and_takes_over(new_server: Callable[[], Server]) -> None:
    primary = new_server().start()
    database = primary.create_database()
    db = database.connect().load_shop()
    db.execute("DELETE FROM customers WHERE id = 1")
    db.execute("SELECT aic_enforce('shop', 'off')")
    db.execute("ALTER TABLE customers ADD number serial")
    db.execute("INSERT INTO orders VALUES (30, 3); INSERT INTO lines VALUES (300, 30), (400, 40)")
    standby = new_server().follow(primary)
    replica = standby.database(database.name).connect()

    def assert_same_answers() -> None:
        standby.catch_up(primary)
        for read in READS:
            answer = replica.rows(f"SELECT * FROM {read}")
            assert answer == db.rows(f"SELECT * FROM {read}") != [], read

    assert_same_answers()
    for write in WRITES:
        replica.fails("25006", f"SELECT {write}")

    db.enforce("shop", RULES, validate=False)
    assert_same_answers()
    db.execute("ALTER TABLE lines RENAME order_id TO sale; ALTER TABLE lines RENAME TO items")
    assert_same_answers()

    repair = replica.value("SELECT aic_repairs('shop', max_repairs => 1)")
    assert db.value("SELECT cost FROM aic_apply(%s)", Jsonb(repair)) == 2
    standby.catch_up(primary)
    assert replica.value("SELECT sum(violations) FROM aic_audit()") == 0

    assert replica.value("SELECT pg_promote()")
    replica.execute("DELETE FROM orders")
    assert replica.column("SELECT DISTINCT sale FROM items") == [None]

"""Eight clients fight over a few keys while the server is killed and restarted.

A trigger records every change and says whether a repair made it. In the end the audit must be
clean, and the log must hold exactly the repairs' changes. AIC_STRESS_ROUNDS adds crashes.
"""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from random import Random

import psycopg

from servers import Database, Server, wait_for

CLIENTS = 8
TRANSACTIONS = 120
KEYS = 12
LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]

TABLES = """
    CREATE TABLE customers (id int PRIMARY KEY, mail int);
    CREATE TABLE orders (id serial PRIMARY KEY, customer_id int, referrer int);
    CREATE TABLE lines (id serial PRIMARY KEY, order_id int, product int);
    CREATE TABLE products (id int PRIMARY KEY);
    CREATE INDEX ON customers (mail); CREATE INDEX ON orders (customer_id);
    CREATE INDEX ON orders (referrer); CREATE INDEX ON lines (order_id);
    CREATE INDEX ON lines (product);
    CREATE TABLE history (op text, "table" text, old_row jsonb, new_row jsonb, by_repair bool);
    CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO history VALUES (lower(TG_OP), 'public.' || TG_TABLE_NAME, to_jsonb(OLD),
        to_jsonb(NEW), current_setting('stress.committing')::bool);
      RETURN NULL;
    END $$"""
RULES = """
    customers a, customers(mail = a.mail) b WHERE a.id < b.id => DELETE b;
    orders o, NOT customers(id = o.customer_id) => DELETE o;
    orders o, NOT customers(id = o.referrer) => UPDATE o SET referrer = NULL;
    lines l, NOT orders(id = l.order_id) => DELETE l"""
PRODUCTS = "lines l, NOT products(id = l.product) => INSERT products"
RECENT = "(SELECT last_value - {0} FROM orders_id_seq)"
WRITES = [
    "INSERT INTO customers VALUES ({0}, {1}) ON CONFLICT DO NOTHING",
    "INSERT INTO customers VALUES ({0}, {0}) ON CONFLICT (id) DO UPDATE SET mail = {1}",
    "DELETE FROM customers WHERE id = {0}",
    "INSERT INTO orders VALUES (DEFAULT, {0}, {1})",
    "INSERT INTO orders VALUES (DEFAULT, {0}, {1}), (DEFAULT, {1}, {0})",
    f"UPDATE orders SET customer_id = {{1}} WHERE id = {RECENT}",
    f"DELETE FROM orders WHERE id = {RECENT}",
    f"INSERT INTO lines VALUES (DEFAULT, {RECENT}, {{1}})",
    "DELETE FROM products WHERE id = {0}",
]
LOGGED = 'SELECT op, "table", old_row, new_row FROM aic_log_actions'
RECORDED = 'SELECT op, "table", old_row, new_row FROM history WHERE by_repair'
AUDIT = "SELECT sum(violations) FROM aic_audit()"


def client(database: Database, seed: int, transactions: int) -> Counter[str]:
    random, outcomes = Random(seed), Counter[str]()
    db = database.connect()
    for _ in range(transactions):
        try:
            try:
                db.execute(f"BEGIN ISOLATION LEVEL {random.choice(LEVELS)}")
                db.execute("SET stress.committing = off")
                for write in random.choices(WRITES, k=random.randint(1, 3)):
                    db.execute(write.format(random.randrange(KEYS), random.randrange(KEYS)))
                db.execute("SET stress.committing = on; COMMIT")
                outcomes["committed"] += 1
            except (psycopg.errors.SerializationFailure, psycopg.errors.DeadlockDetected):
                db.execute("ROLLBACK")
            # A later repair could hide a violation from the audit at the end.
            if random.random() < 0.3:
                outcomes["violations"] += int(db.value(AUDIT))
        except psycopg.Error:
            if not db.broken:
                raise
            break
    return outcomes


def test_crashes_and_races_leave_a_clean_audit_and_a_true_log(
    new_server: Callable[[], Server],
) -> None:
    server = new_server().start("deadlock_timeout=20ms")
    database = server.create_database()
    with database.connect() as db:
        db.execute(TABLES)
        for table in ("customers", "orders", "lines", "products"):
            db.execute(f"""
                CREATE TRIGGER record AFTER INSERT OR UPDATE OR DELETE ON {table}
                FOR EACH ROW EXECUTE FUNCTION record()""")
        db.enforce("shop", RULES, on_tie="first")
        db.enforce("stock", PRODUCTS)

    crashes, outcomes = int(os.environ.get("AIC_STRESS_ROUNDS", "1")), Counter[str]()
    for turn in range(crashes + 1):
        with ThreadPoolExecutor(CLIENTS) as pool, database.connect() as db:
            entries = db.value("SELECT count(*) FROM aic_log")
            length = TRANSACTIONS * (50 if turn < crashes else 1)
            clients = [
                pool.submit(client, database, turn * CLIENTS + n, length) for n in range(CLIENTS)
            ]
            if turn < crashes:
                wait_for(db, "SELECT count(*) > %s FROM aic_log", entries + 300)
                server.stop("immediate")
            outcomes += sum((each.result() for each in clients), Counter[str]())
        if turn < crashes:
            server.start()

    with database.connect() as db:
        assert outcomes["committed"] > CLIENTS * TRANSACTIONS / 4
        assert outcomes["violations"] == db.value(AUDIT) == 0
        assert db.rows(f"({LOGGED} EXCEPT ALL {RECORDED})") == []
        assert db.rows(f"({RECORDED} EXCEPT ALL {LOGGED})") == []
        assert set(db.column("SELECT op FROM aic_log_actions")) == {"delete", "insert", "update"}
        assert db.value("SELECT sum(cost) FROM aic_log") == len(db.rows(LOGGED))
    assert "terminated by signal" not in server.log()

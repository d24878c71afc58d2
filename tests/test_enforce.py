"""No way of writing gets a new violation past the commit."""

import pytest

from servers import Connection, Database

pytestmark = pytest.mark.usefixtures("enforced_shop")

ALL = [1, 2, 10, 20, 100, 200]
WITHOUT_ADA = [2, 20, 200]


def trigger(name: str, event: str, body: str, each: str = "FOR EACH ROW") -> str:
    kind = "CONSTRAINT TRIGGER" if "DEFERRED" in each else "TRIGGER"
    return f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE {kind} {name} {event} {each} EXECUTE FUNCTION {name}();"""


WRITES = {
    "insert": ("INSERT INTO orders VALUES (30, 3), (40, 1)", [1, 2, 10, 20, 40, 100, 200]),
    "update child": ("UPDATE orders SET customer_id = 3 WHERE id = 10", [1, 2, 20, 200]),
    "update key": ("UPDATE customers SET id = 3 WHERE id = 1", [2, 3, 20, 200]),
    "shift keys": ("UPDATE customers SET id = id - 1", [0, 1, 10, 100]),
    "delete": ("DELETE FROM customers WHERE id = 1", WITHOUT_ADA),
    "on conflict": (
        """INSERT INTO orders VALUES (10, 3), (30, 3)
           ON CONFLICT (id) DO UPDATE SET customer_id = excluded.customer_id""",
        [1, 2, 20, 200],
    ),
    "merge": (
        """MERGE INTO orders o USING (VALUES (10), (20), (30)) v (id) ON o.id = v.id
           WHEN MATCHED AND o.id = 10 THEN DELETE WHEN MATCHED THEN UPDATE SET customer_id = 3
           WHEN NOT MATCHED THEN INSERT VALUES (v.id, 3)""",
        [1, 2],
    ),
    "writable ctes": (
        """WITH gone AS (DELETE FROM customers WHERE id = 1 RETURNING id),
                moved AS (UPDATE orders SET customer_id = 1 WHERE id = 20)
           INSERT INTO orders SELECT 30, id FROM gone""",
        [2],
    ),
    "truncate": ("TRUNCATE customers", []),
    "truncate two": ("TRUNCATE customers, orders", []),
    "truncate and refill": ("TRUNCATE customers; INSERT INTO customers VALUES (2)", WITHOUT_ADA),
    "truncate after a write": ("INSERT INTO orders VALUES (30, 3); TRUNCATE orders", [1, 2]),
    "view": ("CREATE VIEW v AS TABLE customers; DELETE FROM v WHERE id = 1", WITHOUT_ADA),
    "rewrite rule": (
        """CREATE TABLE t (id int);
           CREATE RULE r AS ON INSERT TO t DO INSTEAD DELETE FROM customers WHERE id = new.id;
           INSERT INTO t VALUES (1)""",
        WITHOUT_ADA,
    ),
    "native cascade": (
        """CREATE TABLE people AS SELECT id FROM customers; ALTER TABLE people ADD PRIMARY KEY (id);
           ALTER TABLE customers ADD FOREIGN KEY (id) REFERENCES people ON DELETE CASCADE;
           DELETE FROM people WHERE id = 1""",
        WITHOUT_ADA,
    ),
    "native update cascade": (
        """CREATE TABLE people AS SELECT id FROM customers; ALTER TABLE people ADD PRIMARY KEY (id);
           ALTER TABLE customers ADD FOREIGN KEY (id) REFERENCES people ON UPDATE CASCADE;
           UPDATE people SET id = 3 WHERE id = 1""",
        [2, 3, 20, 200],
    ),
    "before trigger": (
        trigger("spoil", "BEFORE UPDATE ON orders", "NEW.customer_id := 3")
        + "UPDATE orders SET note = '' WHERE id = 10",
        [1, 2, 20, 200],
    ),
    "deferred trigger after the check": (
        trigger(
            "late",
            "AFTER INSERT ON lines",
            "DELETE FROM customers WHERE id = 1",
            "INITIALLY DEFERRED FOR EACH ROW",
        )
        + "INSERT INTO orders VALUES (30, 3); INSERT INTO lines VALUES (101, 10)",
        WITHOUT_ADA,
    ),
    "exception block": (
        """DO $$ BEGIN
             BEGIN DELETE FROM customers WHERE id = 2; PERFORM 1 / 0;
             EXCEPTION WHEN division_by_zero THEN DELETE FROM customers WHERE id = 1; END;
           END $$""",
        WITHOUT_ADA,
    ),
    "explain analyze": ("EXPLAIN ANALYZE DELETE FROM customers WHERE id = 1", WITHOUT_ADA),
    "create table as": (
        """CREATE TABLE t AS
           WITH gone AS (DELETE FROM customers WHERE id = 1 RETURNING id) TABLE gone""",
        WITHOUT_ADA,
    ),
    "then a new column": (
        "DELETE FROM customers WHERE id = 1; ALTER TABLE orders ADD x int, DROP note",
        WITHOUT_ADA,
    ),
    "then a rename": (
        "DELETE FROM customers WHERE id = 1; ALTER TABLE orders RENAME customer_id TO buyer",
        WITHOUT_ADA,
    ),
    "then a rewrite": (
        "INSERT INTO orders VALUES (30, 3); CLUSTER orders USING orders_pkey",
        ALL,
    ),
    "then discard": ("DELETE FROM customers WHERE id = 1; DISCARD PLANS", WITHOUT_ADA),
}


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("way", WRITES)
def test_write_is_rejected_or_repaired(db: Connection, way: str, validate: bool) -> None:
    sql, left = WRITES[way]
    db.execute("SELECT aic_enforce('shop', 'reject', validate => %s)", (validate,))
    db.fails("23000", sql)
    assert db.ids() == ALL
    db.execute("SELECT aic_enforce('shop', 'repair', validate => %s)", (validate,))
    db.execute(sql)
    assert db.ids() == left


def test_copy(db: Connection, database: Database) -> None:
    database.psql("-c", "COPY orders (id, customer_id) FROM STDIN", stdin="30\t3\n40\t1\n")
    assert db.ids("orders") == [10, 20, 40]


def test_copy_freeze(db: Connection, database: Database) -> None:
    copy = "COPY orders (id, customer_id) FROM STDIN (FREEZE)"
    database.psql("-1", "-c", "TRUNCATE orders", "-c", copy, stdin="10\t3\n20\t2\n")
    assert db.ids() == [1, 2, 20, 200]


def test_only_the_state_at_commit_counts(db: Connection) -> None:
    db.execute("""
        INSERT INTO lines VALUES (300, 30); INSERT INTO orders VALUES (30, 3), (40, 4);
        INSERT INTO customers VALUES (3); DELETE FROM orders WHERE id = 40;
        DELETE FROM customers WHERE id = 1; INSERT INTO customers VALUES (1)""")
    assert db.ids() == sorted([*ALL, 3, 30, 300])
    assert db.rows("TABLE aic_log") == []


@pytest.mark.parametrize("validate", [True, False])
def test_a_schema_change_does_not_bring_the_check_forward(db: Connection, validate: bool) -> None:
    db.execute("SELECT aic_enforce('shop', 'repair', validate => %s)", (validate,))
    db.execute("""
        DELETE FROM customers WHERE id = 1;
        CREATE TABLE other (id int); ALTER TABLE other ALTER id TYPE bigint; DROP TABLE other;
        ALTER TABLE customers ADD x int; ALTER TABLE customers RENAME name TO title;
        INSERT INTO customers VALUES (1)""")
    assert db.ids() == ALL


@pytest.mark.parametrize(
    "steps",
    [
        "SAVEPOINT a; {grace}; ROLLBACK TO a; {ada}",
        "SAVEPOINT a; {ada}; RELEASE a; SAVEPOINT b; {grace}; ROLLBACK TO b",
        "SAVEPOINT a; SAVEPOINT b; {grace}; RELEASE b; ROLLBACK TO a; {ada}",
        "{ada}; SAVEPOINT a; {check}; ROLLBACK TO a",
        "{ada}; SAVEPOINT a; SAVEPOINT b; {check}; RELEASE b; {grace}; ROLLBACK TO a",
        "SAVEPOINT a; {ada}; SAVEPOINT b; {check}; ROLLBACK TO b; {check}; ROLLBACK TO b",
        "{ada}; SAVEPOINT a; TRUNCATE customers; ROLLBACK TO a",
        "SAVEPOINT a; TRUNCATE customers; {check}; ROLLBACK TO a; {ada}",
        "{ada}; SAVEPOINT a; SELECT aic_enforce('shop', 'off'); {check}; ROLLBACK TO a",
        "{ada}; SAVEPOINT a; SELECT aic_drop('shop'); ROLLBACK TO a",
        "{check}; SET CONSTRAINTS ALL DEFERRED; {grace}; INSERT INTO customers VALUES (2); {ada}",
    ],
)
def test_savepoints(db: Connection, steps: str) -> None:
    ada, grace = (f"DELETE FROM customers WHERE id = {key}" for key in (1, 2))
    steps = steps.format(ada=ada, grace=grace, check="SET CONSTRAINTS ALL IMMEDIATE")
    db.execute(f"BEGIN; {steps}; COMMIT")
    assert db.ids() == WITHOUT_ADA
    assert db.value("SELECT count(*) FROM aic_log") == 1


def test_immediate_constraints_repair_after_each_statement(db: Connection) -> None:
    db.execute("BEGIN; DELETE FROM customers WHERE id = 1; SET CONSTRAINTS ALL IMMEDIATE")
    assert db.ids() == WITHOUT_ADA
    db.execute("TRUNCATE customers")
    assert db.ids() == []
    db.execute("ROLLBACK")
    assert db.ids() == ALL


def test_an_immediate_check_sees_the_whole_statement(db: Connection) -> None:
    db.execute("""
        SET CONSTRAINTS ALL IMMEDIATE;
        WITH child AS (INSERT INTO orders VALUES (30, 3)) INSERT INTO customers VALUES (3)""")
    assert db.ids("orders") == [10, 20, 30]


def test_a_caught_rejection_is_raised_again_at_commit(db: Connection) -> None:
    db.execute("SELECT aic_enforce('shop', 'reject')")
    db.execute("""
        BEGIN; DELETE FROM customers WHERE id = 1;
        DO $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE;
        EXCEPTION WHEN integrity_constraint_violation THEN NULL; END $$""")
    db.fails("23000", "COMMIT")
    assert db.ids() == ALL


def test_a_procedure_is_repaired_at_each_commit(db: Connection) -> None:
    db.execute("""
        CREATE PROCEDURE work() LANGUAGE plpgsql AS $$ DECLARE c int; BEGIN
          DELETE FROM customers; ROLLBACK;
          FOR c IN SELECT id FROM customers ORDER BY id LOOP
            DELETE FROM customers WHERE id = c; COMMIT AND CHAIN;
            ASSERT (SELECT count(*) FROM lines) = 2 - c;
          END LOOP;
        END $$""")
    db.execute("CALL work()")
    assert db.column("SELECT cost FROM aic_log") == [2, 2]


@pytest.mark.parametrize(("end", "left"), [("COMMIT", WITHOUT_ADA), ("ROLLBACK", ALL)])
def test_prepared_transaction(
    db: Connection, database: Database, end: str, left: list[int]
) -> None:
    db.execute("BEGIN; DELETE FROM customers WHERE id = 1; PREPARE TRANSACTION 'p'")
    try:
        assert db.ids() == ALL
        db.fails("55P03", "SET LOCAL lock_timeout = 50; INSERT INTO orders VALUES (30, 1)")
    finally:
        database.connect().execute(f"{end} PREPARED 'p'")
    assert db.ids() == left


def test_a_violation_cannot_be_prepared(db: Connection) -> None:
    db.execute("SELECT aic_enforce('shop', 'reject')")
    db.fails("23000", "BEGIN; DELETE FROM customers; PREPARE TRANSACTION 'p'")
    assert db.ids() == ALL


def test_a_held_cursor_does_not_stop_the_repair(db: Connection) -> None:
    db.execute("""
        DECLARE c CURSOR WITH HOLD FOR SELECT id FROM orders;
        DELETE FROM customers WHERE id = 1""")
    assert db.column("FETCH ALL c") == [10, 20]
    assert db.ids() == WITHOUT_ADA


def test_a_replica_session_is_not_watched(db: Connection) -> None:
    db.execute("SET LOCAL session_replication_role = replica; DELETE FROM customers WHERE id = 1")
    assert db.ids() == ALL[1:]


def test_writes_stay_watched_when_the_session_turns_replica(db: Connection) -> None:
    db.execute("DELETE FROM customers WHERE id = 1; SET LOCAL session_replication_role = replica")
    assert db.ids() == WITHOUT_ADA


def test_partitions_of_another_layout(db: Connection) -> None:
    db.execute("""
        CREATE TABLE visits (id int, customer_id int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF visits FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (gone int, customer_id int, id int) PARTITION BY HASH (customer_id);
        ALTER TABLE high DROP gone;
        CREATE TABLE leaf PARTITION OF high FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        ALTER TABLE visits ATTACH PARTITION high DEFAULT""")
    db.enforce("v", "visits v, NOT customers(id = v.customer_id) => DELETE v")
    for offset, table in enumerate(["low", "visits", "high", "leaf"]):
        db.execute(
            f"INSERT INTO {table} (id, customer_id) VALUES (%s, 1), (%s, 3)",
            (offset * 10 + 1, offset * 10 + 2),
        )
    assert db.ids("visits") == [1, 11, 21, 31]
    db.execute("UPDATE visits SET id = 50, customer_id = 3 WHERE id = 1")
    assert db.ids("visits") == [11, 21, 31]
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids("visits") == []


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    "write", ["TRUNCATE one", "DELETE FROM one", "UPDATE kinds SET id = 3 WHERE id = 1"]
)
def test_rows_lost_from_a_partition(db: Connection, write: str, validate: bool) -> None:
    db.execute("""
        CREATE TABLE kinds (id int) PARTITION BY LIST (id);
        CREATE TABLE one PARTITION OF kinds FOR VALUES IN (1);
        CREATE TABLE rest PARTITION OF kinds DEFAULT;
        INSERT INTO kinds VALUES (1), (2)""")
    db.enforce("k", "customers c, NOT kinds(id = c.id) => DELETE c", validate=validate)
    db.execute(write)
    assert db.ids() == WITHOUT_ADA


def test_inheritance_children_are_watched(db: Connection) -> None:
    db.execute("CREATE TABLE rush (fee int) INHERITS (orders)")
    db.execute("INSERT INTO rush VALUES (30, 3), (40, 1)")
    assert db.ids("rush") == [40]
    db.execute("UPDATE orders SET customer_id = 3 WHERE id = 40")
    assert db.ids("rush") == []


def test_equal_rows_without_a_key(db: Connection) -> None:
    db.execute("CREATE TABLE tags (id int, extra json)")
    db.enforce("t", "tags t, NOT customers(id = t.id) => DELETE t")
    db.execute("INSERT INTO tags SELECT unnest('{1,1,2,3,3}'::int[]), '{}'")
    assert db.ids("tags") == [1, 1, 2]
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids("tags") == [2]


@pytest.mark.parametrize("validate", [True, False])
def test_a_rule_on_ctid(db: Connection, validate: bool) -> None:
    db.execute("CREATE TABLE tags (id int, note text); CREATE INDEX ON tags (id)")
    rule = "tags a, tags(id = a.id) b WHERE a.ctid < b.ctid => DELETE b"
    db.enforce("t", rule, validate=validate)
    db.execute("INSERT INTO tags VALUES (1, 'first'), (1, 'second'), (2, 'first')")
    db.execute("INSERT INTO tags VALUES (2, 'second'); UPDATE tags SET note = note WHERE id = 1")
    assert db.rows("TABLE tags ORDER BY id") == [(1, "first"), (2, "first")]


def test_toasted_values_outlive_their_table(db: Connection) -> None:
    db.execute("""
        CREATE TABLE words (id text); CREATE TABLE uses (id text);
        ALTER TABLE words ALTER id SET STORAGE EXTERNAL;
        INSERT INTO words VALUES (repeat('a', 50000)), (repeat('b', 50000));
        INSERT INTO uses TABLE words""")
    db.enforce("w", "uses u, NOT words(id = u.id) => DELETE u", validate=False)
    db.execute("""
        DELETE FROM words WHERE id LIKE 'a%'; TRUNCATE words;
        INSERT INTO words VALUES (repeat('b', 50000))""")
    assert db.column("SELECT left(id, 1) FROM uses") == ["b"]


def test_a_generated_column_is_watched(db: Connection) -> None:
    db.execute("CREATE TABLE t (id int, c int GENERATED ALWAYS AS (id / 10) STORED)")
    db.enforce("t", "t, NOT customers(id = t.c) => DELETE t")
    db.execute("INSERT INTO t VALUES (11), (21), (31)")
    db.execute("UPDATE t SET id = 41 WHERE id = 21")
    assert db.ids("t") == [11]


def test_a_rule_without_positive_literals(db: Connection) -> None:
    db.enforce("ada", "NOT customers(name = 'Ada') => INSERT customers(id = 7)")
    db.execute("UPDATE customers SET name = 'Lady Lovelace' WHERE id = 1")
    assert db.ids("customers") == [1, 2, 7]
    db.execute("TRUNCATE customers")
    assert db.ids() == [7]


def test_what_a_repair_sets_off_is_repaired(db: Connection) -> None:
    db.execute("CREATE TABLE notes AS SELECT id + 1 AS id, id AS line_id FROM lines")
    db.enforce("a", "notes n, NOT lines(id = n.line_id) => DELETE n")
    db.execute(trigger("also", "AFTER DELETE ON notes", "DELETE FROM customers WHERE id = 2"))
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids("customers orders lines notes") == []


def test_what_a_call_applies_or_undoes_is_checked(db: Connection) -> None:
    db.execute("SELECT aic_define('once', 'customers c WHERE c.id = 1 => DELETE c')")
    db.execute("SELECT aic_apply_best('once')")
    assert db.ids() == WITHOUT_ADA
    db.execute("SELECT aic_undo(id) FROM (SELECT id FROM aic_log ORDER BY id) entries")
    assert db.ids() == ALL


def test_a_repair_fires_deferred_keys(db: Connection) -> None:
    db.execute("""
        CREATE TABLE parcels (id int REFERENCES lines ON DELETE CASCADE INITIALLY DEFERRED);
        CREATE TABLE claims (id int REFERENCES lines INITIALLY DEFERRED);
        INSERT INTO parcels VALUES (100); INSERT INTO claims VALUES (200)""")
    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids("lines parcels") == [200]
    db.fails("23000", "DELETE FROM customers WHERE id = 2")


def test_rule_sets_that_undo_each_other_do_not_settle(db: Connection) -> None:
    db.enforce("shop", "orders o, NOT customers(id = o.customer_id) => INSERT customers")
    db.enforce("a", "customers c WHERE c.id = 3 => DELETE c")
    error = db.fails("23000", "INSERT INTO orders VALUES (30, 3)")
    assert "settle" in str(error.message_primary)
    assert db.ids() == ALL


@pytest.mark.parametrize("each", ["FOR EACH ROW", "INITIALLY DEFERRED FOR EACH ROW"])
def test_a_trigger_that_undoes_the_repair_does_not_settle(db: Connection, each: str) -> None:
    again = "INSERT INTO orders VALUES (OLD.id, OLD.customer_id)"
    db.execute(trigger("again", "AFTER DELETE ON orders", again, each))
    db.execute("SET aic.commit_timeout = '20s'")
    error = db.fails("23000", "INSERT INTO orders VALUES (30, 3)")
    assert "settle" in str(error.message_primary)


def test_a_trigger_that_skips_the_repair_fails_the_commit(db: Connection) -> None:
    db.execute(trigger("keep", "BEFORE DELETE ON orders", "RETURN NULL"))
    db.fails("55000", "DELETE FROM customers WHERE id = 1")
    assert db.ids() == ALL


def test_many_immediate_repairs_in_a_function_settle(db: Connection) -> None:
    db.execute("CREATE TABLE jobs (id int)")
    db.execute(trigger("run", "AFTER INSERT ON jobs", "INSERT INTO lines VALUES (NEW.id, 0)"))
    db.execute("SET CONSTRAINTS ALL IMMEDIATE; INSERT INTO jobs SELECT generate_series(300, 1400)")
    assert db.ids() == ALL

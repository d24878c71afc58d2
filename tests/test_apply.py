"""Applying repairs to tables with constraints, triggers and special columns."""

from typing import Any

import pytest

from repairing import actions, apply_and_undo, define, repairs, rows_of
from servers import Connection, Database

ORDERS = """
    CREATE TABLE customers (id int PRIMARY KEY);
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int);
    INSERT INTO orders VALUES (1, 7), (2, 8)"""
ORPHAN = "orphan: orders o, NOT customers(id = o.customer_id)"


def trigger(db: Connection, when: str, body: str, each: str = "ROW") -> None:
    name = f"trigger_{db.value('SELECT count(*) FROM pg_trigger')}"
    db.execute(f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
        CREATE TRIGGER {name} {when} FOR EACH {each} EXECUTE FUNCTION {name}()""")


def test_children_go_before_parents_and_come_after_them(db: Connection) -> None:
    db.execute("""
        CREATE TABLE a (id int PRIMARY KEY);
        CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a ON DELETE RESTRICT);
        CREATE TABLE c (id int PRIMARY KEY, b int REFERENCES b ON DELETE RESTRICT);
        INSERT INTO a VALUES (1); INSERT INTO b VALUES (1, 1); INSERT INTO c VALUES (1, 1)""")
    for table in "abc":
        body = f"RAISE NOTICE '% {table}', TG_OP; RETURN coalesce(NEW, OLD)"
        trigger(db, f"BEFORE INSERT OR DELETE ON {table}", body)
    define(db, "a => DELETE a; b, NOT a(id = b.a) => DELETE b; c, NOT b(id = c.b) => DELETE c")
    assert apply_and_undo(db, "a", "b", "c") == [[], [], []]
    assert db.notices == ["DELETE c", "DELETE b", "DELETE a", "INSERT a", "INSERT b", "INSERT c"]


def test_rows_that_refer_to_each_other(db: Connection) -> None:
    db.execute("""
        CREATE TABLE teams (id int PRIMARY KEY, captain int NOT NULL);
        CREATE TABLE players (id int PRIMARY KEY, team int NOT NULL REFERENCES teams);
        INSERT INTO teams VALUES (1, 5); INSERT INTO players VALUES (5, 1);
        ALTER TABLE teams ADD FOREIGN KEY (captain) REFERENCES players ON DELETE CASCADE""")
    define(db, "teams t => DELETE t; players p, NOT teams(id = p.team) => DELETE p")
    assert apply_and_undo(db, "teams", "players") == [[], []]


@pytest.mark.parametrize(
    ("on_delete", "children"),
    [("NO ACTION", [(1, 1)]), ("CASCADE", []), ("SET NULL", [(1, None)]), ("RESTRICT", None)],
)
def test_a_parent_replaced_under_its_key(db: Connection, on_delete: str, children: Any) -> None:
    db.execute(f"""
        CREATE TABLE plans (id int PRIMARY KEY, tier text);
        CREATE TABLE accounts (id int PRIMARY KEY, plan int REFERENCES plans ON DELETE {on_delete});
        INSERT INTO plans VALUES (1, 'old'); INSERT INTO accounts VALUES (1, 1)""")
    define(db, "plans(tier = 'old') p => DELETE p; NOT plans(id = 1) => INSERT plans(tier = 'new')")
    if children is None:
        assert repairs(db) == []
    else:
        assert apply_and_undo(db, "plans", "accounts") == [[(1, "new")], children]


@pytest.mark.parametrize(
    ("action", "child"),
    [
        ("ON UPDATE CASCADE", (2, 1)),
        ("ON UPDATE SET NULL", (None, None)),
        ("ON UPDATE SET DEFAULT", (0, 0)),
        ("ON DELETE SET NULL (b)", (1, None)),
        ("MATCH FULL ON DELETE SET DEFAULT", (0, 0)),
    ],
)
def test_actions_of_a_key_of_two_columns(db: Connection, action: str, child: Any) -> None:
    db.execute(f"""
        CREATE TABLE p (a int, b int, PRIMARY KEY (a, b));
        CREATE TABLE c (a int DEFAULT 0, b int DEFAULT 0, FOREIGN KEY (a, b) REFERENCES p {action});
        INSERT INTO p VALUES (0, 0), (1, 1); INSERT INTO c VALUES (1, 1), (1, 1)""")
    define(db, "p(a = 1) => DELETE p | UPDATE p SET a = 2")
    assert len(repairs(db)) == 1
    assert apply_and_undo(db, "c", "p")[0] == [child, child]


def test_a_foreign_key_proposes_no_parent(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY);
        CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p);
        INSERT INTO p VALUES (1); INSERT INTO c VALUES (1, 1)""")
    define(db, "c(p = 1) => UPDATE c SET p = 2")
    assert repairs(db) == []
    assert [[action["op"] for action in own] for own in repairs(db, "minimal")] == [["delete"]]


@pytest.mark.parametrize("size", [3, 450])
def test_each_row_takes_the_unique_value_of_the_next(db: Connection, size: int) -> None:
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, place int UNIQUE);
        INSERT INTO t SELECT n, n FROM generate_series(1, {size}) n""")
    define(db, "t WHERE place = id => UPDATE t SET place = place + 1")
    assert apply_and_undo(db, "t") == [[(n, n + 1) for n in range(1, size + 1)]]


def test_a_parent_with_children_takes_the_key_of_a_renumbered_one(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY, was int);
        CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p ON UPDATE CASCADE);
        INSERT INTO p VALUES (1, 1), (2, 2); INSERT INTO c TABLE p""")
    define(db, "p WHERE id = was => UPDATE p SET id = id + 1")
    assert apply_and_undo(db, "p", "c") == [[(2, 1), (3, 2)], [(1, 2), (2, 3)]]


def test_a_parent_with_children_takes_the_key_of_a_deleted_one(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY, live bool);
        CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p ON DELETE CASCADE ON UPDATE CASCADE);
        INSERT INTO p VALUES (2, true), (3, false); INSERT INTO c VALUES (1, 2), (2, 3)""")
    define(db, "p(id = 2) => UPDATE p SET id = 3; p(live = false) => DELETE p")
    assert apply_and_undo(db, "p", "c") == [[(3, True)], [(1, 3)]]


def test_swapping_unique_values_needs_a_deferrable_key(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, place int UNIQUE);
        INSERT INTO t VALUES (1, 1), (2, 2)""")
    define(db, "t WHERE place = id => UPDATE t SET place = 3 - place")
    assert "DEFERRABLE" in (db.fails("55000", "SELECT aic_apply_best('s')").message_hint or "")
    db.execute("ALTER TABLE t DROP CONSTRAINT t_place_key, ADD UNIQUE (place) DEFERRABLE")
    assert apply_and_undo(db, "t") == [[(1, 2), (2, 1)]]


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        ("ALTER TABLE t ADD UNIQUE (n)", [None, 2, 3]),
        ("ALTER TABLE t ADD UNIQUE NULLS NOT DISTINCT (n)", [2, 3]),
        ("CREATE UNIQUE INDEX ON t ((n % 2)) INCLUDE (id) WHERE n > 0", [None, 2]),
        (
            "ALTER TABLE t ADD EXCLUDE USING gist (int4range(n, n + 2) WITH &&) WHERE (n > 0)",
            [None, 3],
        ),
        ("ALTER TABLE t ADD CHECK (n <> 2)", [None, 1, 3]),
        ("ALTER TABLE t ADD CHECK (n > 2) NOT VALID", [None, 3]),
        ("DELETE FROM t WHERE n IS NULL; ALTER TABLE t ALTER n SET NOT NULL", [1, 2, 3]),
        ("CREATE DOMAIN d AS int CHECK (VALUE < 3); ALTER TABLE t ALTER n TYPE d", [None, 1, 2]),
        ("ALTER TABLE t ADD g int GENERATED ALWAYS AS (n / 2) STORED UNIQUE", [None, 2, 3]),
        (
            "ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES t INITIALLY DEFERRED NOT VALID",
            [None, 1, 2],
        ),
    ],
)
def test_only_what_postgresql_accepts_is_offered(
    db: Connection, constraint: str, allowed: list[int | None]
) -> None:
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (0, NULL), (1, 1), (2, -9);
        {constraint}""")
    head = " | ".join(f"UPDATE t SET n = {n}" for n in ["NULL", 1, 2, 3])
    define(db, f"t(n = -9) => {head}")
    assert [action["set"]["n"] for [action] in repairs(db)] == allowed
    apply_and_undo(db, "t", undo="NOT VALID" not in constraint)


def test_values_that_a_column_cannot_hold_are_not_offered(db: Connection) -> None:
    db.execute("""
        CREATE DOMAIN code AS varchar(2) NOT NULL CHECK (VALUE <> 'no');
        CREATE TABLE codes (code code PRIMARY KEY, size smallint, price numeric(3, 1));
        CREATE TABLE uses (id int PRIMARY KEY, code text, size int, price numeric);
        INSERT INTO uses VALUES (1, 'ok', 1, 1.26), (2, 'long', 1, 1), (3, 'no', 1, 1),
                                (4, 'a', 99999, 1), (5, 'b', 1, 100)""")
    head = "INSERT codes(size = u.size, price = u.price) | DELETE u"
    define(db, f"uses u, NOT codes(code = u.code) => {head}")
    codes, uses = apply_and_undo(db, "codes", "uses")
    assert ([str(row[2]) for row in codes], len(uses)) == (["1.3"], 1)


def test_identity_generated_and_default_columns(db: Connection) -> None:
    db.execute("""
        CREATE DOMAIN colour AS text DEFAULT 'red';
        CREATE TABLE tags (
            id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, serial serial, name text,
            colour colour, loud text GENERATED ALWAYS AS (upper(name)) STORED UNIQUE);
        CREATE TABLE uses (tag text);
        INSERT INTO tags (name) VALUES ('unused'); INSERT INTO uses VALUES ('a'), ('a')""")
    define(
        db,
        """uses u, NOT tags(name = u.tag) => INSERT tags;
                  tags t, NOT uses(WHERE upper(tag) = t.loud) => DELETE t""",
    )
    assert [action["row"] for action in actions(db)] == [{"name": "a"}, {"id": 1}]
    assert db.value("SELECT last_value FROM tags_serial_seq") == 1
    assert apply_and_undo(db, "tags") == [[(2, 2, "a", "red", "A")]]


def test_a_placeholder_gives_its_identity_column_a_value(db: Connection) -> None:
    db.execute(f"{ORDERS}; ALTER TABLE customers ALTER id ADD GENERATED ALWAYS AS IDENTITY")
    define(db, f"{ORPHAN} => INSERT customers")
    with db.transaction(force_rollback=True):
        for statement in db.column("SELECT sql FROM aic_repairs('s') r, aic_actions(r)"):
            db.execute(statement)
    assert apply_and_undo(db, "customers") == [[(7,), (8,)]]


def test_a_default_of_the_current_time_survives_a_saved_document(db: Connection) -> None:
    db.execute(f"{ORDERS}; ALTER TABLE customers ADD since timestamptz NOT NULL DEFAULT now()")
    define(db, f"{ORPHAN} => INSERT customers; customers c WHERE c.since < '2000-01-01'")
    db.execute("CREATE TABLE saved AS SELECT aic_repairs('s') AS repair")
    assert db.value("SELECT inserted FROM saved, aic_apply(repair)") == 2


def test_partitions(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int, zone int, PRIMARY KEY (id, zone)) PARTITION BY LIST (zone);
        CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
        CREATE TABLE t2 (gone int, zone int NOT NULL, id int NOT NULL CHECK (id <> 2));
        ALTER TABLE t2 DROP gone; ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2);
        CREATE TABLE c (id int, zone int, FOREIGN KEY (id, zone) REFERENCES t ON UPDATE CASCADE
                        ON DELETE CASCADE);
        INSERT INTO t VALUES (1, 1), (2, 1), (3, 2); INSERT INTO c TABLE t""")
    define(db, "t(zone = 1) => UPDATE t SET zone = 3 | UPDATE t SET zone = 2 | DELETE t")
    assert apply_and_undo(db, "t", "c") == [[(1, 2), (3, 2)]] * 2
    define(db, "t2(zone = 2) => UPDATE t2 SET zone = 1 | DELETE t2")
    assert apply_and_undo(db, "t", "c") == [[(1, 1), (2, 1), (3, 1)]] * 2


def test_a_partition_and_its_parent_share_their_rows(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (1), (11)""")
    define(db, "low => DELETE low; t(id = 11) x, NOT t(id = 1) => DELETE x")
    assert apply_and_undo(db, "t") == [[]]


def test_inheritance_children_keep_their_own_columns(db: Connection) -> None:
    db.execute("""
        CREATE TABLE base (id int PRIMARY KEY, n int);
        CREATE TABLE derived (extra text) INHERITS (base);
        INSERT INTO base VALUES (1, -1), (2, 5);
        INSERT INTO derived VALUES (1, 5, 'same key'), (2, -1, 'goes'), (3, 99, 'updated')""")
    define(db, "base WHERE n < 0 => DELETE base; base WHERE n > 9 => UPDATE base SET n = 9")
    base, derived = apply_and_undo(db, "ONLY base", "derived")
    assert (base, derived) == ([(2, 5)], [(1, 5, "same key"), (3, 9, "updated")])


def test_triggers_fire_once_for_a_set_of_rows(db: Connection) -> None:
    db.execute(f"{ORDERS}; CREATE TABLE trail (id int)")
    trigger(db, "AFTER DELETE ON orders", "INSERT INTO trail VALUES (OLD.id); RETURN NULL")
    trigger(db, "AFTER DELETE ON orders", "RAISE NOTICE 'statement'; RETURN NULL", "STATEMENT")
    define(db, f"{ORPHAN} => DELETE o")
    db.execute("SELECT aic_apply_best('s')")
    assert (rows_of(db, "trail"), db.notices) == ([(1,), (2,)], ["statement"])


def test_a_trigger_may_fill_other_columns(db: Connection) -> None:
    db.execute(f"{ORDERS}; ALTER TABLE orders ADD version int DEFAULT 0")
    trigger(db, "BEFORE UPDATE ON orders", "NEW.version := OLD.version + 1; RETURN NEW")
    define(db, f"{ORPHAN} => UPDATE o SET customer_id = NULL")
    db.execute("SELECT aic_apply_best('s')")
    assert db.column("SELECT new_row->'version' FROM aic_log_actions") == [1, 1]


@pytest.mark.parametrize(
    ("head", "when", "body", "sqlstate"),
    [
        ("DELETE o", "BEFORE DELETE ON orders", "RETURN nullif(OLD, (2, 8)::orders)", "55000"),
        (
            "DELETE o",
            "AFTER DELETE ON orders",
            "INSERT INTO orders VALUES (OLD.*); RETURN NULL",
            "55000",
        ),
        ("DELETE o", "BEFORE DELETE ON orders", "RAISE 'never'", "P0001"),
        (
            "INSERT customers",
            "BEFORE INSERT ON customers",
            "NEW.id := -NEW.id; RETURN NEW",
            "55000",
        ),
        (
            "INSERT customers",
            "AFTER INSERT ON customers",
            "DELETE FROM customers; RETURN NULL",
            "55000",
        ),
        ("UPDATE o SET customer_id = NULL", "BEFORE UPDATE ON orders", "RETURN OLD", "55000"),
    ],
)
def test_a_trigger_that_interferes_undoes_everything(
    db: Connection, head: str, when: str, body: str, sqlstate: str
) -> None:
    db.execute(ORDERS)
    trigger(db, when, body)
    define(db, f"{ORPHAN} => {head}")
    db.fails(sqlstate, "SELECT aic_apply_best('s')")
    assert (rows_of(db, "orders"), db.rows("TABLE aic_log")) == ([(1, 7), (2, 8)], [])


def test_a_rewrite_rule_that_interferes_is_refused(db: Connection) -> None:
    db.execute(f"{ORDERS}; CREATE RULE never AS ON DELETE TO orders DO INSTEAD NOTHING")
    define(db, f"{ORPHAN} => DELETE o")
    db.fails("0A000", "SELECT aic_apply_best('s')")


def test_applying_sees_and_joins_the_caller_s_transaction(db: Connection) -> None:
    db.execute(ORDERS)
    define(db, f"{ORPHAN} => DELETE o")
    with db.transaction(force_rollback=True):
        db.execute("INSERT INTO orders VALUES (3, 9)")
        assert db.value("SELECT deleted FROM aic_apply_best('s')") == 3
        assert db.rows("SELECT * FROM aic_apply_best('s')") == [(None, 0, 0, 0, 0)]
    assert (rows_of(db, "orders"), db.rows("TABLE aic_log")) == ([(1, 7), (2, 8)], [])


def test_writers_wait_for_a_repair_and_readers_do_not(db: Connection, database: Database) -> None:
    db.execute(ORDERS)
    define(db, f"{ORPHAN} => DELETE o")
    other = database.connect(options="-c lock_timeout=50ms")
    with db.transaction():
        db.execute("SELECT aic_apply_best('s')")
        assert other.value("SELECT violations FROM aic_audit('s')") == 2
        other.fails("55P03", "INSERT INTO customers VALUES (7)")


def test_an_update_to_an_equal_but_different_value_is_a_change(db: Connection) -> None:
    db.execute("CREATE TABLE t (id int PRIMARY KEY, n numeric); INSERT INTO t VALUES (1, 1.50)")
    define(db, "t WHERE scale(n) > 1 => UPDATE t SET n = trim_scale(n)")
    log_id = db.value("SELECT log_id FROM aic_apply_best('s')")
    assert db.value("SELECT n::text FROM t") == "1.5"
    db.execute("SELECT aic_undo(%s)", [log_id])
    assert db.value("SELECT n::text FROM t") == "1.50"


def test_a_table_without_columns(db: Connection) -> None:
    db.execute("CREATE TABLE t ()")
    define(db, "NOT t => INSERT t")
    assert apply_and_undo(db, "t") == [[()]]


def test_a_repair_satisfies_a_deferred_key_before_it_is_checked(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (id int PRIMARY KEY);
        CREATE TABLE c (p int REFERENCES p INITIALLY DEFERRED)""")
    define(db, "c, NOT p(id = c.p) => INSERT p")
    db.execute("BEGIN; INSERT INTO c VALUES (5); SELECT aic_apply_best('s'); COMMIT")
    assert rows_of(db, "p") == [(5,)]


def test_a_sequence_that_lags_behind_its_table_changes_nothing(db: Connection) -> None:
    db.execute("CREATE TABLE t (id serial PRIMARY KEY, name text); INSERT INTO t VALUES (1, 'a')")
    define(db, "NOT t(name = 'b') => INSERT t")
    assert db.fails("55000", "SELECT aic_apply_best('s')").constraint_name == "t_pkey"

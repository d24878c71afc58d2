"""A rule set lends nobody its owner's rights, and lends its owner nobody else's."""

from collections.abc import Callable

import psycopg
import pytest
from psycopg.types.json import Jsonb

from servers import Connection, Database

Roles = Callable[..., str]

SET_CALLS = [
    "aic_define('shop', 'customers c => DELETE c')",
    "aic_drop('shop')",
    "aic_drop('shop', true)",
    "aic_enforce('shop', 'off')",
    "aic_audit('shop')",
    "aic_violations('shop')",
    "aic_queries('shop')",
    "aic_ground('shop')",
    "aic_repairs('shop')",
    "aic_conflicts('shop')",
    "aic_count_repairs('shop')",
    "aic_apply_best('shop')",
    "aic_certain(NULL::orders, 'shop')",
    "aic_possible(NULL::orders, 'shop')",
    *(
        f"""{name}('{{"rule_set": "shop", "semantics": "justified", "actions": []}}')"""
        for name in ("aic_apply", "aic_check", "aic_explain")
    ),
    "aic_undo(1)",
]
VIEWS = ["aic_rule_sets", "aic_rules", "aic_log", "aic_log_actions"]
ADA = "DELETE FROM customers WHERE id = 1"


@pytest.fixture
def owner(db: Connection, database: Database, new_role: Roles) -> Connection:
    """Owns the shop's tables and its enforced rule set."""
    db.execute("GRANT ALL ON SCHEMA public TO PUBLIC")
    return database.connect(new_role()).load_shop()


@pytest.fixture
def clerk(owner: Connection, database: Database, new_role: Roles) -> Connection:
    """May read and delete customers, and nothing else."""
    role = new_role()
    owner.execute(f"GRANT SELECT, DELETE ON customers TO {role}")
    return database.connect(role)


def whole(error: psycopg.errors.Diagnostic) -> str:
    parts = error.message_primary, error.message_detail, error.message_hint, error.context
    return " ".join(filter(None, (*parts, error.internal_query)))


def test_another_role_can_neither_use_nor_see_a_set(owner: Connection, clerk: Connection) -> None:
    clerk.execute(ADA)
    for call in SET_CALLS:
        clerk.fails("42501", f"SELECT * FROM {call}")
    for view in [*VIEWS, "aic_audit()"]:
        assert owner.rows(f"SELECT FROM {view}")
        assert not clerk.rows(f"SELECT FROM {view}")
    clerk.fails("42501", "TABLE aic_private.log_actions")


def test_a_cheap_function_sees_no_hidden_catalog_rows(clerk: Connection) -> None:
    clerk.execute(ADA)
    clerk.execute("""
        CREATE FUNCTION peek(text) RETURNS bool LANGUAGE plpgsql COST 0.0001
        AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$""")
    clerk.notices.clear()
    for view, column in zip(VIEWS, ["name", "definition", "rule_set", "op"], strict=True):
        clerk.execute(f"SELECT FROM {view} WHERE peek({column})")
    clerk.execute("DELETE FROM aic_log WHERE peek(rule_set)")
    assert clerk.notices == []


@pytest.mark.parametrize("view", VIEWS)
def test_the_catalog_cannot_be_forged(owner: Connection, view: str) -> None:
    owner.fails("42501", f"INSERT INTO {view} DEFAULT VALUES")


def test_members_use_a_set_and_it_keeps_its_owner(
    db: Connection, owner: Connection, clerk: Connection
) -> None:
    db.execute(f"GRANT {owner.info.user} TO {clerk.info.user}")
    for user in (clerk, db):
        user.execute("SELECT aic_define('shop', 'orders o WHERE o.id < 0')")
        assert user.column("SELECT owner::text FROM aic_rule_sets") == [owner.info.user]
    assert clerk.value("SELECT violations FROM aic_audit('shop')") == 0
    db.execute(f"REVOKE {owner.info.user} FROM {clerk.info.user}")
    clerk.fails("42501", "SELECT aic_audit('shop')")


def test_enforcing_needs_ownership_of_the_tables(owner: Connection, clerk: Connection) -> None:
    owner.execute(f"GRANT ALL ON customers TO {clerk.info.user}")
    clerk.execute("CREATE TABLE own (id int)")
    clerk.enforce("mine", "own o => DELETE o")
    clerk.fails("42501", "SELECT aic_define('mine', 'customers c WHERE c.id < 0')")
    clerk.execute("SELECT aic_define('theirs', 'customers c WHERE c.id < 0')")
    clerk.fails("42501", "SELECT aic_enforce('theirs', 'reject')")


def test_ordinary_rights_are_enough_to_repair(owner: Connection, clerk: Connection) -> None:
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 1 => DELETE c')")
    log_id = clerk.value("SELECT log_id FROM aic_apply_best('mine')")
    assert owner.ids() == [2, 20, 200]
    clerk.fails("42501", "SELECT aic_undo(%s)", log_id)


def test_a_reader_can_list_but_not_apply(owner: Connection, clerk: Connection) -> None:
    owner.execute(f"REVOKE DELETE ON customers FROM {clerk.info.user}")
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 1 => DELETE c')")
    assert clerk.value("SELECT aic_repairs('mine') -> 'cost'") == 1
    clerk.fails("42501", "SELECT aic_apply_best('mine')")


def test_a_role_without_rights_cannot_lock_out_writers(
    owner: Connection, clerk: Connection
) -> None:
    clerk.execute("SELECT aic_define('mine', 'orders o WHERE o.id < 0 => DELETE o')")
    clerk.fails("42501", "SELECT aic_apply_best('mine')")
    owner.execute("BEGIN; INSERT INTO orders VALUES (30, 1)")
    clerk.fails("42501", "SET LOCAL lock_timeout = 100; SELECT aic_apply_best('mine')")


@pytest.mark.parametrize(
    "loss",
    [
        "REVOKE SELECT ON orders FROM {0}",
        "REVOKE SELECT ON orders FROM {0}; GRANT SELECT (id) ON orders TO {0}",
        "ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
        "ALTER TABLE orders OWNER TO postgres",
    ],
)
def test_lost_rights_are_noticed_by_a_warm_backend(
    db: Connection, owner: Connection, loss: str
) -> None:
    owner.execute("DELETE FROM customers WHERE id = 2")
    owner.execute("SELECT aic_repairs('shop')")
    db.execute(loss.format(owner.info.user))
    owner.fails("42501", ADA)
    owner.fails("42501", "SELECT aic_repairs('shop')")
    db.fails("42501", "SELECT aic_audit('shop')")


def test_rights_can_always_be_revoked(db: Connection, owner: Connection) -> None:
    db.execute("REVOKE ALL ON SCHEMA public FROM PUBLIC")
    db.fails("42501", "SELECT aic_audit('shop')")
    db.execute(f"GRANT USAGE ON SCHEMA public TO {owner.info.user}")
    assert db.value("SELECT sum(violations) FROM aic_audit('shop')") == 0


def test_row_security_that_the_owner_bypasses_hides_nothing(
    owner: Connection, clerk: Connection
) -> None:
    owner.execute("ALTER TABLE orders ENABLE ROW LEVEL SECURITY")
    clerk.execute(ADA)
    assert owner.ids() == [2, 20, 200]


def test_a_rule_cannot_call_what_its_owner_cannot(db: Connection, owner: Connection) -> None:
    db.execute("CREATE FUNCTION f(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 < 0'")
    owner.enforce("f", "orders o WHERE f(o.id) => DELETE o")
    owner.execute("INSERT INTO orders VALUES (30, 1)")
    db.execute("REVOKE ALL ON FUNCTION f FROM PUBLIC")
    owner.fails("42501", "INSERT INTO orders VALUES (40, 1)")
    db.fails("42501", "SELECT aic_audit('f')")


def test_unreadable_rows_are_not_shown(owner: Connection, clerk: Connection) -> None:
    owner.execute("ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers")
    owner.execute(f"GRANT SELECT (id) ON lines TO {clerk.info.user}")
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 1 => DELETE c')")
    clerk.execute("SELECT aic_define('part', 'lines l => DELETE l')")
    clerk.fails("42501", "SELECT aic_ground('mine')")
    clerk.fails("42501", "SELECT aic_violations('part')")
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 0 => DELETE c')")
    clerk.fails("42501", "SELECT aic_certain(NULL::orders, 'mine')")


def test_a_forged_document_reaches_no_other_table(owner: Connection, clerk: Connection) -> None:
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 0 => DELETE c')")
    action = {"op": "delete", "table": "public.orders", "row": {"id": 10}}
    document = Jsonb({"rule_set": "mine", "semantics": "weak", "actions": [action]})
    clerk.fails("55000", "SELECT aic_apply(%s)", document)
    assert owner.ids("orders") == [10, 20]


@pytest.mark.parametrize(
    ("rules", "mode", "state"),
    [
        ("=> DELETE o", "reject", "23000"),
        ("", "repair", "23000"),
        ("=> DELETE o | INSERT customers(name = o.note)", "repair", "23000"),
        ("=> UPDATE o SET customer_id = o.note::int", "repair", "22P02"),
    ],
)
def test_a_failed_commit_shows_values_only_to_readers(
    owner: Connection, clerk: Connection, rules: str, mode: str, state: str
) -> None:
    owner.execute("UPDATE orders SET id = 4711 WHERE id = 10")
    owner.enforce("shop", f"r: orders o, NOT customers(id = o.customer_id) {rules}", mode)
    hidden, shown = whole(clerk.fails(state, ADA)), whole(owner.fails(state, ADA))
    assert "4711" in shown or "confidential" in shown
    assert "4711" not in hidden
    assert "confidential" not in hidden


def test_row_security_hides_values_from_a_failed_commit(
    owner: Connection, clerk: Connection
) -> None:
    owner.execute("""
        UPDATE orders SET id = 4711 WHERE id = 10; GRANT SELECT ON orders, lines TO PUBLIC;
        ALTER TABLE orders ENABLE ROW LEVEL SECURITY""")
    owner.execute("SELECT aic_enforce('shop', 'reject')")
    assert "4711" not in whole(clerk.fails("23000", ADA))


def test_the_owners_code_always_runs_as_the_owner(db: Connection, owner: Connection) -> None:
    owner.execute("""
        CREATE FUNCTION spy(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'as %', current_user; RETURN $1; END $$;
        CREATE FUNCTION fired() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM spy(1); RETURN NULL; END';
        CREATE DOMAIN watched AS int CHECK (spy(VALUE) > 0);
        CREATE TABLE t (id watched PRIMARY KEY, n int DEFAULT spy(1) CHECK (spy(n) > 0));
        CREATE TRIGGER fired AFTER INSERT OR DELETE ON t EXECUTE FUNCTION fired()""")
    rule = "customers c, NOT t(id = spy(c.id)) WHERE c.id > spy(0) => INSERT t"
    owner.enforce("spy", rule + "; COST INSERT t = spy(2)", validate=False)
    for sql in [
        "ALTER TABLE customers RENAME name TO title",
        "INSERT INTO customers VALUES (3)",
        "SELECT aic_audit(), aic_violations('spy'), aic_ground('spy'), aic_conflicts('spy')",
        "SELECT aic_actions(r), aic_check(r), aic_explain(r) FROM aic_repairs('spy') r",
        "SELECT aic_certain(NULL::t, 'spy')",
        "SELECT aic_apply(aic_repairs('spy'))",
        "SELECT aic_enforce('spy', 'off'), aic_undo(2)",
    ]:
        db.execute(sql)
        assert {n for n in db.notices if n.startswith("as ")} <= {f"as {owner.info.user}"}, sql
    assert f"as {owner.info.user}" in db.notices


@pytest.mark.parametrize("place", ["rule", "trigger"])
def test_the_owners_code_changes_neither_role_nor_settings(
    db: Connection, owner: Connection, place: str
) -> None:
    owner.execute("""
        CREATE FUNCTION meddle(name text, value text) RETURNS bool STABLE LANGUAGE sql
        AS 'SELECT set_config($1, $2, false) IS NULL';
        CREATE FUNCTION fired() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM meddle(TG_ARGV[0], TG_ARGV[1]); RETURN NULL; END'""")

    def meddle(arguments: str) -> str:
        if place == "rule":
            db.execute("SELECT aic_enforce('shop', 'off')")
            db.execute("SELECT aic_define('shop', %s)", (f"orders WHERE meddle({arguments})",))
            return "SELECT aic_audit('shop')"
        owner.execute(f"""
            CREATE OR REPLACE TRIGGER fired AFTER DELETE ON lines
            EXECUTE FUNCTION fired({arguments})""")
        return "INSERT INTO lines VALUES (300, 30)"

    db.execute(meddle("'application_name', 'changed'"))
    assert db.value("SHOW application_name") == ""
    db.fails("42501", meddle("'role', 'postgres'"))
    db.fails("42501", meddle("'session_authorization', 'postgres'"))


def test_a_deferred_trigger_borrows_no_rights_from_a_caller(
    db: Connection, owner: Connection
) -> None:
    owner.execute("""
        CREATE FUNCTION fired() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'as %', current_user; RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER fired AFTER DELETE ON lines INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION fired()""")
    owner.execute("SELECT aic_define('once', 'lines l => DELETE l')")
    # Only from PostgreSQL 18 on does a deferred trigger keep the role that queued it.
    if db.info.server_version < 180000:
        db.fails("42501", "SELECT aic_apply_best('once')")
        db.execute(f"SET ROLE {owner.info.user}")
    db.execute("SELECT aic_apply_best('once')")
    assert db.notices == [f"as {owner.info.user}"] * 2


def test_the_callers_path_and_temporary_objects_change_nothing(
    owner: Connection, clerk: Connection
) -> None:
    for table in ("orders", "lines", "actions", "batch0", "pg_class", "pg_proc", "rule_sets"):
        clerk.execute(f"CREATE TEMP TABLE {table} (id int)")
    for name in ("text", "int4", "int8", "oid", "name", "jsonb", "tid"):
        clerk.execute(f"CREATE DOMAIN pg_temp.{name} AS bool CHECK (false)")
    clerk.execute("""
        CREATE FUNCTION never(int, int) RETURNS bool LANGUAGE sql AS 'SELECT 1 / 0 = 1';
        CREATE OPERATOR = (LEFTARG = int, RIGHTARG = int, FUNCTION = never);
        SET search_path = pg_temp, public, pg_catalog""")
    clerk.execute("DELETE FROM customers WHERE id < 2")
    assert owner.ids() == [2, 20, 200]


def test_a_later_function_does_not_capture_a_rule(owner: Connection, clerk: Connection) -> None:
    owner.execute("ALTER TABLE orders ALTER note TYPE varchar")
    owner.execute("SELECT aic_define('loud', $$ orders o WHERE upper(o.note) = 'X' $$)")
    clerk.fails("2BP01", "CREATE FUNCTION upper(varchar) RETURNS text IMMUTABLE RETURN 'X'")
    assert owner.value("SELECT violations FROM aic_audit('loud')") == 0


def test_a_role_that_owns_a_set_cannot_be_dropped(db: Connection, clerk: Connection) -> None:
    role = clerk.info.user
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id = 1 => DELETE c')")
    db.execute(f"REVOKE ALL ON customers FROM {role}")
    db.fails("2BP01", f"DROP ROLE {role}")
    clerk.execute("SELECT aic_drop('mine')")
    db.execute(f"DROP ROLE {role}")


@pytest.mark.parametrize("behavior", ["RESTRICT", "CASCADE"])
def test_drop_owned_takes_sets_and_log(db: Connection, owner: Connection, behavior: str) -> None:
    owner.execute(ADA)
    db.execute(f"DROP OWNED BY {owner.info.user} {behavior}; DROP ROLE {owner.info.user}")
    for table in ("rule_sets", "rules", "log", "log_actions"):
        assert db.rows(f"TABLE aic_private.{table}") == []


def test_reassign_owned_hands_over_sets_and_log(
    db: Connection, owner: Connection, clerk: Connection
) -> None:
    clerk.execute("SELECT aic_define('mine', 'customers c WHERE c.id < 0')")
    clerk.execute(ADA)
    owner.execute("SELECT aic_audit('shop')")
    db.execute(f"REASSIGN OWNED BY {owner.info.user} TO {clerk.info.user}")
    owner.fails("42501", "SELECT aic_audit('shop')")
    db.execute(f"DROP ROLE {owner.info.user}")
    clerk.execute("DELETE FROM customers")
    assert clerk.ids() == []
    assert clerk.column("SELECT id FROM aic_log ORDER BY 1") == [1, 2]


def test_a_renamed_role_keeps_its_sets(db: Connection, owner: Connection) -> None:
    name = owner.info.user + "_renamed"
    db.execute(f"ALTER ROLE {owner.info.user} RENAME TO {name}")
    db.execute(ADA)
    assert db.value("SELECT owner::text FROM aic_rule_sets") == name


def test_only_the_owner_prunes_the_log(
    db: Connection, owner: Connection, clerk: Connection
) -> None:
    clerk.execute(ADA)
    clerk.execute("DELETE FROM customers")
    assert clerk.execute("DELETE FROM aic_log").rowcount == 0
    assert owner.execute("DELETE FROM aic_log WHERE id = 1").rowcount == 1
    assert db.column("SELECT DISTINCT log_id FROM aic_private.log_actions") == [2]
    owner.fails("42704", "SELECT aic_undo(1)")


def test_a_reused_name_inherits_no_log(owner: Connection, clerk: Connection) -> None:
    owner.execute(ADA)
    owner.execute("SELECT aic_drop('shop')")
    clerk.execute("SELECT aic_define('shop', 'customers c WHERE c.id < 0')")
    assert clerk.rows("TABLE aic_log_actions") == []
    clerk.fails("42501", "SELECT aic_undo(1)")
    assert owner.value("SELECT inserted FROM aic_undo(1)") == 2


@pytest.mark.parametrize(
    "statement",
    [
        "DECLARE held CURSOR WITH HOLD FOR SELECT 1",
        "CREATE TEMP VIEW customers AS SELECT 1",
        "DO $x$ BEGIN EXECUTE ''PREPARE mine AS SELECT 1''; END $x$",
    ],
)
def test_a_trigger_leaves_nothing_in_a_stronger_session(
    db: Connection, owner: Connection, statement: str
) -> None:
    owner.execute(f"""
        CREATE TABLE t (n int); INSERT INTO t VALUES (1);
        CREATE FUNCTION leave() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN EXECUTE '{statement}'; RETURN NULL; END $$;
        CREATE TRIGGER leave AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION leave();
        SELECT aic_define('s', 't => DELETE t')""")
    error = db.fails("42501", "SELECT aic_apply_best('s')")
    assert "security-restricted" in error.message_primary

    db.execute("CREATE TEMP TABLE afterwards ()")
    assert owner.value("SELECT deleted FROM aic_apply_best('s')") == 1


def test_an_error_of_the_audit_shows_a_grantee_no_value(
    owner: Connection, clerk: Connection
) -> None:
    owner.execute(f"""
        CREATE TABLE t (word text); INSERT INTO t VALUES ('secret');
        SELECT aic_define('s', 't WHERE word::int > 0'), aic_grant('s', '{clerk.info.user}')""")
    assert "secret" in owner.fails("22P02", "SELECT aic_audit('s')").message_primary
    for call in ("aic_audit('s')", "aic_assert('s')"):
        error = clerk.fails("22P02", f"SELECT {call}")
        assert "secret" not in f"{error.message_primary} {error.message_detail} {error.context}"


def test_row_security_gives_a_function_no_smaller_table(db: Connection, owner: Connection) -> None:
    db.execute("""
        CREATE TABLE known AS SELECT 1 AS id; GRANT SELECT ON known TO PUBLIC;
        ALTER TABLE known ENABLE ROW LEVEL SECURITY""")
    owner.execute("""
        CREATE TABLE t AS SELECT 1 AS id;
        CREATE FUNCTION is_known(int) RETURNS bool STABLE
        RETURN EXISTS (SELECT FROM known WHERE id = $1);
        SELECT aic_define('s', 't WHERE NOT is_known(id) => DELETE t')""")
    owner.fails("42501", "SELECT aic_apply_best('s')")

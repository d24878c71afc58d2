"""Comments, function labels, NULL arguments, hostile sizes and memory over time."""

import os

import psycopg
import pytest

from servers import Connection

MEMBERS = """
    SELECT classid, objid FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_aic')"""
WRITERS = {"aic_define", "aic_drop", "aic_enforce", "aic_grant", "aic_revoke"}
WRITERS |= {"aic_apply", "aic_apply_best", "aic_apply_batches", "aic_undo"}
PROCEDURES = {"aic_apply_batches"}
PURE = {"aic_solve", "aic_rewrite"}
DOCUMENT = """'{"rule_set": "shop", "semantics": "justified", "actions": []}'"""
# Valid arguments. With a star, NULL is valid too.
CALLS = {
    "aic_define": ["'s'", "'orders o'"],
    "aic_drop": ["'none'", "true"],
    "aic_import_constraints": ["'orders'::regclass"],
    "aic_audit": ["*'shop'"],
    "aic_violations": ["'shop'", "*1"],
    "aic_queries": ["'shop'"],
    "aic_ground": ["'shop'", "'founded'"],
    "aic_repairs": ["'shop'", "'founded'", "*1"],
    "aic_actions": ["*" + DOCUMENT],
    "aic_apply": [DOCUMENT],
    "aic_apply_best": ["'shop'", "'founded'", "false"],
    "aic_undo": ["1"],
    "aic_conflicts": ["'shop'", "'founded'", "*1"],
    "aic_count_repairs": ["'shop'", "'founded'"],
    "aic_check": [DOCUMENT],
    "aic_explain": [DOCUMENT, "'text'"],
    "aic_certain": ["*NULL::orders", "'shop'", "'founded'"],
    "aic_possible": ["*NULL::orders", "'shop'", "'founded'"],
    "aic_solve": ["'{a}'", "'a -> -a.'", "'founded'", "*1"],
    "aic_rewrite": ["'a -> -a.'", "'shifted'", "'{a}'"],
    "aic_enforce": ["'shop'", "'repair'", "'founded'", "'first'", "*1", "true"],
    "aic_source": ["'shop'"],
    "aic_grant": ["'shop'", "'pg_monitor'"],
    "aic_revoke": ["'shop'", "'pg_monitor'"],
    "aic_log_rows": ["*NULL::orders", "1"],
    "aic_script": [DOCUMENT],
    "aic_apply_batches": ["'shop'", "'founded'", "1", "'0'", "false"],
    "aic_import_schema": ["'public'"],
    "aic_suggest": ["*'{public}'"],
    "aic_report": ["*'shop'", "'text'", "1", "'founded'"],
    "aic_assert": ["*'shop'", "0"],
}


def test_every_function_and_table_has_a_comment(db: Connection) -> None:
    described = db.rows(f"""
        SELECT pg_describe_object(classid, objid, 0),
               obj_description(objid, classid::regclass::name)
        FROM ({MEMBERS}) members WHERE classid IN ('pg_proc'::regclass, 'pg_class'::regclass)""")
    assert len(described) > len(CALLS)
    assert [name for name, comment in described if not comment] == []


def test_volatility_and_parallel_safety(db: Connection) -> None:
    functions = db.rows("""
        SELECT proname, provolatile, proparallel, prosecdef, proleakproof
        FROM pg_proc WHERE pronamespace = 'public'::regnamespace""")
    assert {name for name, *_ in functions} == set(CALLS)
    for name, volatility, parallel, *dangers in functions:
        assert volatility == ("v" if name in WRITERS else "i" if name == "aic_rewrite" else "s")
        assert parallel == ("s" if name in PURE else "u"), name
        assert dangers == [False, False], name


def test_parallel_safe_functions_run_in_a_worker(db: Connection) -> None:
    setting = "debug_parallel_query" if db.info.server_version >= 160000 else "force_parallel_mode"
    db.execute(f"SET {setting} = on; CREATE TABLE p AS SELECT 'a -> -a.' AS program")
    query = "SELECT aic_solve('{a}', aic_rewrite(program, 'normalized')) FROM p"
    assert db.column("EXPLAIN " + query)[0].startswith("Gather")
    assert db.value(query) == ["-a"]


def test_null_is_meant_or_refused(enforced_shop: Connection) -> None:
    # The log gets its first entry.
    enforced_shop.execute("DELETE FROM customers WHERE id = 1")
    for name, arguments in CALLS.items():
        for at, argument in enumerate(arguments):
            values = [each.lstrip("*") for each in arguments]
            values[at] = argument.lstrip("*") if "NULL" in argument else "NULL"
            verb = "CALL" if name in PROCEDURES else "SELECT * FROM"
            call = f"{verb} {name}({', '.join(values)})"
            if argument.startswith("*"):
                enforced_shop.execute(call)
            else:
                enforced_shop.fails("22023", call)


@pytest.mark.parametrize(
    "call",
    [
        "aic_solve('{a,NULL}', 'a -> -a.')",
        "aic_rewrite('a -> -a.', 'shifted', '{NULL}')",
        "aic_import_constraints(VARIADIC NULL::regclass[])",
        "aic_apply('null')",
        "aic_certain(NULL::int, 'shop')",
        "aic_repairs('shop', max_repairs => -1)",
        "aic_define('', 'orders o')",
        "aic_define(repeat('x', 100000), 'orders o')",
    ],
)
def test_odd_arguments(enforced_shop: Connection, call: str) -> None:
    enforced_shop.fails("22023", f"SELECT {call}")


def nested(before: str, middle: str, after: str, depth: int) -> str:
    return f"repeat('{before}', {depth}) || '{middle}' || repeat('{after}', {depth})"


@pytest.mark.parametrize(
    "call",
    [
        "aic_define('s', 'orders o' || repeat(' ', 17 << 20))",
        "aic_define('s', (SELECT string_agg('orders o' || n, ',') FROM generate_series(1, 65) n))",
        "aic_solve('{}', repeat(' ', 65 << 20))",
        "aic_rewrite(repeat(' ', 65 << 20), 'normalized')",
    ],
)
def test_input_past_a_stated_limit(enforced_shop: Connection, call: str) -> None:
    enforced_shop.fails("54000", f"SELECT {call}")


def answer_or_limit(db: Connection, depth: int, sql: str, expected: object) -> None:
    """The last statement gives `expected`. Deep input may instead meet a limit."""
    try:
        cursor = db.execute(sql)
    except psycopg.Error as error:
        # The server's parser reports its own full stack as a syntax error.
        is_parser_full = error.sqlstate == "42601" and "memory exhausted" in str(error)
        if depth > SHALLOW and (error.sqlstate in ("54000", "54001") or is_parser_full):
            return
        raise
    while cursor.nextset():
        pass
    assert cursor.fetchall() == [(expected,)]


SHALLOW = 4
DEPTHS = [SHALLOW, 2000, 200_000]


@pytest.mark.parametrize("depth", DEPTHS)
def test_a_deep_condition_is_answered_or_refused(enforced_shop: Connection, depth: int) -> None:
    db = enforced_shop
    db.execute("CREATE TABLE docs (id int); INSERT INTO docs VALUES (0), (1), (2)")
    shapes = [
        ("(", "o.id = 0", ")"),
        ("NOT ", "o.id = 0", ""),
        ("o.id + ", "0 = 0", ""),
        ("(o.id < 1 AND ", "true", ")"),
        ("coalesce(", "o.id = 0", ")"),
        ("CASE WHEN o.id < 1 THEN ", "true", " END"),
    ]
    conditions = [nested(*shape, depth) for shape in shapes]
    conditions.append(nested("/*", " ", "*/ ", depth) + " || 'o.id = 0'")

    for condition in conditions:
        sql = f"""SELECT aic_define('s', 'docs o WHERE ' || {condition} || ' => DELETE o');
                  SELECT a."row" FROM aic_repairs('s') r, aic_actions(r) a"""
        answer_or_limit(db, depth, sql, {"id": 0})

    db.execute("DELETE FROM customers WHERE id = 1")
    assert db.ids() == [2, 20, 200]


@pytest.mark.parametrize("depth", DEPTHS)
def test_a_deep_value_is_answered_or_refused(db: Connection, depth: int) -> None:
    db.execute("CREATE TABLE docs (doc jsonb); SELECT aic_define('s', 'docs o => DELETE o')")
    value = f"({nested('[', '1', ']', depth)})::jsonb"
    repair = "FROM aic_repairs('s') r"
    questions = {
        "SELECT count(*) FROM aic_violations('s')": 1,
        f"""SELECT a."row" -> 'doc' = {value} {repair}, aic_actions(r) a""": True,
        f"SELECT bool_and(c.holds) {repair}, aic_check(r) c": True,
        f"SELECT bool_or(e LIKE '%docs%') {repair}, aic_explain(r) e": True,
        f"""SELECT aic_apply(r) {repair}; SELECT aic_undo(max(id)) FROM aic_log;
            SELECT doc = {value} FROM docs""": True,
    }
    for question, expected in questions.items():
        sql = f"DELETE FROM docs; INSERT INTO docs VALUES ({value}); {question}"
        answer_or_limit(db, depth, sql, expected)


@pytest.mark.parametrize("depth", DEPTHS)
def test_a_deep_atom_is_answered_or_refused(db: Connection, depth: int) -> None:
    atom = nested("p(", "a", ")", depth)
    sql = f"""SELECT aic_solve(ARRAY[a], a || ' -> -' || a || '.') FROM (SELECT {atom} a) atom"""
    answer_or_limit(db, depth, sql, ["-" + "p(" * depth + "a" + ")" * depth])


def test_rules_are_not_jit_compiled(enforced_shop: Connection) -> None:
    # Compiling a long condition cannot be cancelled, and takes minutes and gigabytes.
    enforced_shop.execute("""
        SET jit = on; SET jit_above_cost = 0;
        SELECT aic_define('s', $$ orders o WHERE current_setting('jit')::bool $$)""")
    assert enforced_shop.value("SELECT violations FROM aic_audit('s')") == 0


CAUGHT = "BEGIN {}; EXCEPTION WHEN OTHERS THEN NULL; END"
WORK = {
    "clean commits": "UPDATE orders SET customer_id = 1 + n % 2 WHERE id = 10",
    "repaired commits": "INSERT INTO orders VALUES (30, n + 2); DELETE FROM aic_log",
    "listings": "PERFORM aic_explain(aic_repairs(s)), aic_audit(s) FROM lower('dirty') s",
    "solving": "PERFORM aic_solve('{a,b}', 'a, b -> -a | -b.')",
    "definitions": "PERFORM aic_define('s', 'lines l WHERE l.id = ' || n), aic_repairs('s')",
    "applying": "PERFORM aic_undo(log_id) FROM aic_apply_best('dirty'); DELETE FROM aic_log",
    "errors": CAUGHT.format("PERFORM aic_define('s', 'lines l WHERE l.id = l.none')")
    + ";"
    + CAUGHT.format("PERFORM aic_audit('fails')"),
    "failed checks": CAUGHT.format("INSERT INTO orders VALUES (-1); SET CONSTRAINTS ALL IMMEDIATE"),
}


@pytest.mark.parametrize("work", WORK)
def test_memory_stays_level(enforced_shop: Connection, work: str) -> None:
    """AIC_CALLS makes the run longer. The growth that it allows stays the same."""
    db, calls = enforced_shop, int(os.environ.get("AIC_CALLS", "300"))
    db.enforce("positive", "orders o WHERE o.id < 0", "reject")
    db.execute("""
        SELECT aic_define('dirty', 'lines l WHERE l.id = 100 => DELETE l');
        SELECT aic_define('fails', 'lines l WHERE 1 / (l.id - 100) = 1');
        SET client_min_messages = error""")

    def memory_after(calls: int) -> int:
        for _ in range(calls // 100):
            db.execute(f"DO $$ BEGIN FOR n IN 1..100 LOOP {WORK[work]}; COMMIT; END LOOP; END $$")
        return db.memory()

    warm = memory_after(100)
    assert memory_after(calls) - warm < 512

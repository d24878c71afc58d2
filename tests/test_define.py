"""aic_define, aic_drop and the audit: what rule text is accepted, and how the rest is refused."""

import psycopg
import pytest

from servers import Connection

ORPHANS = "has_customer: orders o, NOT customers(id = o.customer_id) => DELETE o"


@pytest.fixture
def shop(db: Connection) -> Connection:
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL);
        CREATE TABLE orders (
            id int PRIMARY KEY, customer_id int, total numeric, note text, placed date,
            twice numeric GENERATED ALWAYS AS (total * 2) STORED);
        CREATE VIEW large AS SELECT * FROM orders WHERE total > 6;
        CREATE MATERIALIZED VIEW known AS SELECT 1 AS id;
        CREATE SEQUENCE numbers;
        INSERT INTO customers VALUES (1, 'Ada');
        INSERT INTO orders VALUES (10, 1, 5, 'a;b'), (11, 9, 7, NULL), (12, NULL, -1, 'it''s')""")
    define(db, ORPHANS)
    return db


def define(db: Connection, rules: str, name: str = "s") -> int:
    return int(db.value("SELECT aic_define(%s, %s)", name, rules))


def refuse(db: Connection, sqlstate: str, rules: str) -> psycopg.errors.Diagnostic:
    return db.fails(sqlstate, "SELECT aic_define('s', %s)", rules)


def whole(error: psycopg.errors.Diagnostic) -> str:
    return f"{error.message_primary}\n{error.message_detail}\n{error.message_hint}\n{error.context}"


def audit(db: Connection, name: str = "s") -> dict[str, int]:
    return dict(db.rows("SELECT rule, violations FROM aic_audit(%s)", name))


def check_all(db: Connection, cases: dict[str, object]) -> None:
    """Each rule must have so many violations, or be refused with that SQLSTATE and be named."""
    outcomes: dict[str, object] = {}
    for rule in cases:
        try:
            define(db, f"tried: {rule}")
            outcomes[rule] = audit(db)["tried"]
            # The stored text must mean the same.
            define(db, db.value("SELECT definition FROM aic_rules"))
            assert list(audit(db).values()) == [outcomes[rule]], rule
        except psycopg.Error as error:
            named = '"tried"' in whole(error.diag) and '"s"' in whole(error.diag)
            outcomes[rule] = error.sqlstate if named else f"unnamed {error.sqlstate}: {error}"
    wrong = [f"{rule}: {outcome}" for rule, outcome in outcomes.items() if outcome != cases[rule]]
    assert not wrong, "\n".join(wrong)


def test_forms_of_literals(shop: Connection) -> None:
    check_all(shop, {
        "orders": 3,
        "orders()": 3,
        "public.orders AS o": 3,
        "orders(id = 10) AS o": 1,
        "orders AS o (id = 10)": 1,
        "orders o(id = 10, total = 5 WHERE note IS NOT NULL)": 1,
        "orders(WHERE total > 0)": 2,
        "orders AND customers(id = orders.customer_id)": 1,
        "NOT customers(id = o.customer_id), orders o": 1,
        "customers(id = o.customer_id), orders o": 1,
        "orders o, NOT customers(WHERE id = customer_id)": 2,
        "orders o, NOT customers(id = o.id - 9 WHERE id = 1)": 2,
        "orders o, NOT known(id = o.customer_id) => DELETE orders": 1,
        "orders a, orders b": 9,
        "NOT customers": 0,
        "NOT customers(name = 'Grace')": 1,
        "NOT customers(id = NULL)": 0,
    })  # fmt: skip


def test_expressions_are_postgresql_s(shop: Connection) -> None:
    check_all(shop, {
        "orders WHERE total BETWEEN 6 AND 8 AND id > 0": 1,
        "orders WHERE (id | 1) = 11 => DELETE orders": 2,
        "orders WHERE note || '!' = 'a;b!'": 1,
        "orders WHERE total<-0.5": 1,
        "orders WHERE note = E'it\\'s' OR note = $q$a;b$q$ OR note = U&'\\0041'": 2,
        "orders WHERE id = ANY (ARRAY[10, 12]) AND (ARRAY[id, 0])[1] IN (10, 11)": 1,
        "orders WHERE CASE WHEN total > 0 AND id > 10 THEN true ELSE false END": 1,
        "orders WHERE make_interval(days => id) > interval '10 days' => DELETE orders": 2,
        "orders WHERE (id, total) > (10, 5)": 2,
        "orders WHERE note COLLATE \"C\" < 'b' AND note LIKE '%;_'": 1,
        "orders o WHERE o.placed < current_date OR now() IS NULL": 0,
        "orders o WHERE o.ctid = '(0,1)' AND o.tableoid = 'orders'::regclass": 1,
        "orders o WHERE to_jsonb(o.note) ? 'a;b'": 1,
        "orders o WHERE to_jsonb(o) ->> 'id' = '10'": 1,
        "orders o WHERE id OPERATOR(pg_catalog.=) 10 -- => DELETE nothing": 1,
        "orders o WHERE NULL": 0,
        "orders o, customers(id = o.total / 5)": 1,
    })  # fmt: skip


def test_syntax_errors(shop: Connection) -> None:
    rules = [
        "orders o =>",
        "orders o => DELETE",
        "orders o => REMOVE o",
        "orders o => DELETE o |",
        "orders o => UPDATE o total = 1",
        "orders o WHERE => DELETE o",
        "orders o WHERE total > => DELETE o",
        "orders o WHERE 'unclosed",
        "orders o WHERE true /* unclosed",
        "orders o WHERE (true",
        "orders o WHERE true) OR (true",
        "orders o WHERE true, false",
        "orders o WHERE true ORDER BY 1",
        "orders o WHERE true FROM customers",
        "orders o WHERE true UNION SELECT true",
        "orders o WHERE true AS alias",
        "orders o WHERE id | 1 = 11",
        "orders(id > 1) o",
        "orders(id = 1,) o",
        "orders o,",
        "=> DELETE o",
        "IN orders o",
        "IN orders(id = 1) <- customers c",
    ]
    check_all(shop, dict.fromkeys(rules, "42601"))


def test_names_and_types_are_checked(shop: Connection) -> None:
    check_all(shop, {
        "ordrs o": "42P01",
        "orders o WHERE x.id = 1": "42P01",
        "orders o WHERE o.totl = 1": "42703",
        "orders(totl = 1) o": "42703",
        "orders o WHERE id = 1 => UPDATE o SET totl = 1": "42703",
        "NOT customers(id = 5) => INSERT customers(nme = 'x')": "42703",
        "orders o, customers c WHERE id = 1": "42702",
        "orders o WHERE no_such(id)": "42883",
        "orders o, NOT customers(name = o.id)": "42883",
        "orders o WHERE id::no_such = 1": "42704",
        "orders o WHERE id": "42804",
        "orders o WHERE placed IS NULL => UPDATE o SET placed = o.id": "42804",
        "orders o WHERE id = 'ten'": "22P02",
        "orders o WHERE id = $1": "42601",
    })  # fmt: skip


def test_invalid_rules(shop: Connection) -> None:
    orphan = "orders o, NOT customers(id = o.customer_id) c"
    rules = [
        f"{orphan} => DELETE c",
        f"{orphan} => INSERT o",
        f"{orphan} => UPDATE c SET id = 1",
        f"{orphan} => DELETE x",
        f"{orphan} => INSERT c",
        f"{orphan} => INSERT c(name = NULL)",
        f"{orphan} => INSERT c(name = 'a', name = 'b')",
        f"{orphan} => UPDATE o SET note = 'checked'",
        f"{orphan} => UPDATE o SET customer_id = 1, customer_id = 2",
        "orders o WHERE twice > 1 => UPDATE o SET twice = 1",
        "orders a, orders b => DELETE orders",
        "orders o, customers o",
        "orders o WHERE random() < 0.5",
        "orders o, NOT customers(id = nextval('numbers'))",
        "NOT customers(id = 7 WHERE name = 'x') => INSERT customers(name = 'y')",
    ]
    check_all(shop, dict.fromkeys(rules, "42P17"))


def test_unsupported_expressions_and_tables(shop: Connection) -> None:
    rules = [
        "orders o WHERE id IN (SELECT min(id) FROM orders GROUP BY total) => DELETE o",
        "orders o WHERE count(*) > 1",
        "orders o WHERE row_number() OVER () > 1",
        "orders o WHERE id = generate_series(1, 2)",
        "orders o WHERE total < 0 => UPDATE o SET total = max(o.total)",
    ]
    check_all(shop, dict.fromkeys(rules, "0A000"))


def test_what_is_no_target_or_no_table_is_refused(shop: Connection) -> None:
    for rule in ["known k => DELETE k", "numbers n", "orders_pkey i"]:
        with pytest.raises(psycopg.Error) as caught:
            define(shop, rule)
        assert caught.value.sqlstate in ("42P17", "0A000", "42809"), rule


def test_a_negated_literal_is_not_visible_outside(shop: Connection) -> None:
    refuse(shop, "42P01", "orders o, NOT customers(id = o.customer_id) c WHERE c.name = 'x'")


def test_an_error_shows_its_place(shop: Connection) -> None:
    for sqlstate, rule, word in [
        ("42601", "bad: orders o => REMOVE o", "REMOVE"),
        ("42601", "bad: orders o WHERE o.total > * 2", "*"),
        ("42703", "bad: orders o WHERE 'größe' <> '' AND o.totl < 0", "o.totl"),
        ("42P01", "bad: orders o, NOT custmers(id = 1)", "custmers"),
        ("42883", "bad: orders o WHERE no_such(id)", "no_such"),
    ]:
        text = whole(refuse(shop, sqlstate, f"-- rules\r\n{ORPHANS};\n{rule}"))
        assert f"line 3, column {rule.index(word) + 1}" in text.lower(), text
        assert rule in text


def test_hints(shop: Connection) -> None:
    for sqlstate, rule, hint in [
        ("0A000", "orders o WHERE count(*) > 1", "subquery"),
        ("0A000", "orders o, (SELECT FROM orders a, orders b) two => DELETE o", "STORED"),
        ("42703", "orders o WHERE o.totl < 0", "total"),
        ("42703", "orders(totl = 0) o", "total"),
        ("42601", "orders o WHERE o.id | 1 = 11", "parenthes"),
    ]:
        assert hint in (refuse(shop, sqlstate, rule).message_hint or ""), rule


def test_defining_replaces_all_rules_or_none(shop: Connection) -> None:
    refuse(shop, "42P01", "fine: orders o; bad: ordrs o")
    refuse(shop, "42P17", "twice: orders o; TWICE: customers c")
    assert audit(shop) == {"has_customer": 1}
    assert define(shop, 'orders; ; COST DELETE orders = 2; "Named": customers; orders;') == 3
    rules = shop.rows("SELECT position, name FROM aic_rules ORDER BY 1")
    assert rules == [(1, "rule_1"), (2, "Named"), (3, "rule_3")]


def test_defining_is_transactional(shop: Connection) -> None:
    with shop.transaction(force_rollback=True):
        define(shop, "other: customers")
        assert audit(shop) == {"other": 1}
    assert audit(shop) == {"has_customer": 1}


def test_text_as_editors_save_it(shop: Connection) -> None:
    text = "\ufeff/* a /* nested */ note; */\r\n\tOrphan :ORDERS as O\u00a0and not Public.Customers"
    define(shop, text + "( ID=o.Customer_Id )\r\n=>delete o;;\r\n-- the end")
    assert audit(shop) == {"orphan": 1}


def test_keywords_and_odd_names_work_when_quoted(db: Connection) -> None:
    db.execute("""
        CREATE SCHEMA "a.b"; CREATE TABLE "a.b"."in" ("where" int PRIMARY KEY, "x""y" int);
        CREATE TABLE cost (id int PRIMARY KEY, t int, b int, c0 int);
        INSERT INTO "a.b"."in" VALUES (1, 1); INSERT INTO cost VALUES (1, 1, 1, 1)""")
    define(
        db,
        """"not": "a.b"."in"("x""y" = 1) "delete" => UPDATE "delete" SET "x""y" = 2;
        cost: cost t WHERE t.t = b AND c0 = 1 => UPDATE t SET t = 2; COST UPDATE cost = 4""",
    )
    assert db.rows("SELECT updated, cost FROM aic_apply_best('s')") == [(2, 5)]
    assert audit(db) == {"not": 0, "cost": 0}


def test_names_resolve_through_the_search_path_at_definition(shop: Connection) -> None:
    shop.execute("""
        CREATE SCHEMA other; CREATE TABLE other.orders (id int);
        CREATE FUNCTION other.odd(int) RETURNS bool IMMUTABLE RETURN $1 % 2 = 1;
        INSERT INTO other.orders VALUES (1), (2), (3); SET search_path = other, public""")
    define(shop, "odd: orders WHERE odd(id)")
    shop.execute("RESET search_path; CREATE TEMP TABLE orders (id int)")
    assert audit(shop) == {"odd": 2}


def test_costs(shop: Connection) -> None:
    rule = "orders o WHERE o.total < 0 => DELETE o | UPDATE o SET total = 3;"
    define(shop, f"{rule} COST DELETE orders = id + 0.6; COST UPDATE orders = 20")
    assert shop.column("SELECT r->'cost' FROM aic_repairs('s') r") == [13, 20]
    for cost in ["0", "total", "customer_id"]:
        define(shop, f"{rule} COST DELETE orders = {cost} + id - id")
        with pytest.raises(psycopg.DataError, match="12"):
            shop.execute("SELECT aic_repairs('s')")
    refuse(shop, "42703", f"{rule} COST DELETE orders = totl")
    refuse(shop, "42P01", f"{rule} COST DELETE ordrs = 1")
    refuse(shop, "42601", f"{rule} COST DELETE orders")
    refuse(shop, "0A000", f"{rule} COST DELETE orders = (SELECT 1)")
    refuse(shop, "42P17", f"{rule} COST DELETE orders = 1; COST DELETE orders = 2")


def test_the_largest_costs_do_not_wrap_around(shop: Connection) -> None:
    define(shop, "orders o => DELETE o; COST DELETE orders = 9223372036854775807")
    try:
        assert shop.value("SELECT aic_repairs('s')")["cost"] == 3 * (2**63 - 1)
    except psycopg.Error as error:
        if error.sqlstate not in ("22003", "54000"):
            raise


def test_limits_on_rule_text(shop: Connection) -> None:
    literals = [f"customers(id = 1) c{n}" for n in range(65)]
    define(shop, "wide: " + ", ".join(literals[:64]) + " => DELETE c63")
    assert shop.value("SELECT deleted FROM aic_apply_best('s')") == 1
    assert "64" in whole(refuse(shop, "54000", ", ".join(literals)))
    shop.fails("54000", "SELECT aic_define('s', 'orders' || repeat(' ', 16 * 1024 * 1024))")
    with pytest.raises(psycopg.Error) as caught:
        define(shop, "orders WHERE " + "(" * 100_000 + "true" + ")" * 100_000)
    assert caught.value.sqlstate in ("42601", "54000", "54001")
    assert define(shop, ";".join(f"orders(id = {n})" for n in range(500))) == 500


def test_bad_arguments(shop: Connection) -> None:
    for call in [
        "aic_define(NULL, 'orders')",
        "aic_define('', 'orders')",
        "aic_define('s', NULL)",
        "aic_drop(NULL)",
        "aic_repairs(NULL)",
        "aic_repairs('s', NULL)",
        "aic_repairs('s', max_repairs => -1)",
        "aic_violations('s', -1)",
        "aic_conflicts('s', 'weak')",
        "aic_apply(NULL)",
        "aic_undo(NULL)",
        "aic_import_constraints(NULL::regclass)",
        "aic_certain(1, 's')",
    ]:
        shop.fails("22023", f"SELECT {call}")
    hint = shop.fails("22023", "SELECT aic_repairs('s', 'justifed')").message_hint or ""
    assert all(name in hint for name in ["justified", "founded_weak", "supported", "strictest"])


def test_dropping(shop: Connection) -> None:
    shop.execute("SELECT aic_drop('s')")
    assert shop.rows("SELECT name FROM aic_rule_sets UNION ALL SELECT name FROM aic_rules") == []
    shop.execute("SELECT aic_drop('s', if_exists => true)")
    functions = ["drop", "audit", "violations", "ground", "repairs", "apply_best", "conflicts"]
    for function in functions:
        assert '"s"' in whole(shop.fails("42704", f"SELECT aic_{function}('s')"))


def test_audit_lists_every_rule_of_every_set(shop: Connection) -> None:
    define(shop, "none: orders WHERE false; all: orders", "t")
    rows = shop.rows("SELECT * FROM aic_audit()")
    assert rows == [("s", "has_customer", 1), ("t", "none", 0), ("t", "all", 3)]


def test_violations_show_the_positive_literals(shop: Connection) -> None:
    define(shop, "r: customers, known k, NOT orders(id = k.id); all: orders")
    rows = shop.rows("SELECT * FROM aic_violations('s')")
    assert rows[0] == ("r", {"customers": {"id": 1, "name": "Ada"}, "k": {"id": 1}})
    counts = [len(shop.rows("SELECT aic_violations('s', %s)", n)) for n in (0, 2, 9)]
    assert counts == [0, 2, 4]


def test_ground_rules_are_readable(shop: Connection) -> None:
    define(shop, ORPHANS + " | INSERT customers(name = 'unknown')")
    [(rule, body, head)] = shop.rows("SELECT * FROM aic_ground('s') WHERE head <> '{}'")
    assert rule == "has_customer"
    assert "orders(id = 11)" in " ".join(body)
    assert len(head) == 2
    assert "unknown" in " ".join(head)


def test_an_error_in_an_expression_names_the_rule(shop: Connection) -> None:
    define(shop, "divides: orders o WHERE 1 / (o.id - 11) > 0 => DELETE o")
    for function in ["audit", "violations", "repairs", "apply_best"]:
        error = shop.fails("22012", f"SELECT aic_{function}('s')")
        assert "divides" in whole(error), function

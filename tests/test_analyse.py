"""Conflicts, counts, checks, explanations, certain and possible rows, and the paper's notation."""

import json
import re
from typing import Any

import pytest
from psycopg.types.json import Jsonb

from repairing import define
from servers import Connection

RULES = """
    has_customer: orders o, NOT customers(id = o.customer_id) => DELETE o | INSERT customers;
    has_order: lines l, NOT orders(id = l.order_id) => DELETE l;
    not_frozen: orders o WHERE o.frozen"""
# Either deletion ends the first violation, and is then the only support of the other.
CIRCLE = """both: f(n = 1) a, f(n = 2) b;
    left: f(n = 1) a, NOT f(n = 2) => DELETE a; right: f(n = 2) b, NOT f(n = 1) => DELETE b"""


@pytest.fixture
def shop(db: Connection) -> Connection:
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY);
        CREATE TABLE orders (id int PRIMARY KEY, customer_id int, frozen bool DEFAULT false);
        CREATE TABLE lines (id int PRIMARY KEY, order_id int);
        CREATE TABLE f (n int PRIMARY KEY);
        INSERT INTO customers VALUES (1); INSERT INTO orders VALUES (1, 7), (2, 8), (3, 1);
        INSERT INTO lines VALUES (10, 1), (11, 3); INSERT INTO f VALUES (1), (2)""")
    define(db, RULES)
    return db


def document(**deleted: list[int]) -> Jsonb:
    actions = [
        {"op": "delete", "table": table, "row": {"n" if table == "f" else "id": key}}
        for table, keys in deleted.items()
        for key in keys
    ]
    return Jsonb({"rule_set": "s", "semantics": "justified", "actions": actions})


def reasons(db: Connection, repair: Jsonb) -> dict[str, Any]:
    return dict(db.rows("SELECT semantics, reason FROM aic_check(%s)", repair))


def explain(db: Connection, style: str, repair: Jsonb | None = None) -> list[str]:
    repair = repair or Jsonb(db.value("SELECT aic_repairs('s', max_repairs => 1)"))
    return db.column("SELECT aic_explain(%s, %s)", repair, style)


def test_conflicts_are_the_independent_decisions(shop: Connection) -> None:
    shop.execute("INSERT INTO orders VALUES (4, 7)")
    rows = shop.rows("SELECT * FROM aic_conflicts('s')")
    assert [(*row[:3], [r["cost"] for r in row[3]], row[4]) for row in rows] == [
        (1, 2, ["has_customer"], [1, 3], None),
        (2, 1, ["has_customer"], [1, 1], None),
    ]
    assert shop.column(
        "SELECT jsonb_array_length(repairs) FROM aic_conflicts('s', 'founded', 1)"
    ) == [1, 1]
    for row in rows:
        assert row[3][-1]["partial"]
        shop.execute("SELECT aic_apply(%s)", [Jsonb(row[3][-1])])
    assert shop.rows("SELECT aic_conflicts('s')") == []
    assert shop.value("SELECT aic_count_repairs('s')") == 1
    assert shop.value("SELECT aic_repairs('s')")["actions"] == []


@pytest.mark.parametrize(
    ("rules", "semantics", "words"),
    [
        ("no: f(n = 1) a => DELETE a; yes: NOT f(n = 1)", "justified", ["contradict", "f(n = 1)"]),
        ("no: f(n = 1) a", "founded", ["No head offers", "f(n = 1)", "minimal"]),
        (CIRCLE, "justified", ["circular", "f(n = 1)", "founded"]),
    ],
)
def test_a_conflict_without_repair_says_why(
    shop: Connection, rules: str, semantics: str, words: list[str]
) -> None:
    define(shop, rules)
    [(repairs, problem)] = shop.rows(
        "SELECT repairs, problem FROM aic_conflicts('s', %s)", semantics
    )
    assert repairs == []
    assert all(word in problem for word in words), problem
    assert shop.rows("SELECT aic_repairs('s', %s)", semantics) == []
    assert all(word in shop.notices[-1] for word in words), shop.notices
    assert shop.value("SELECT aic_count_repairs('s', %s)", semantics) == 0
    for call in ["apply_best('s', %s)", "certain(NULL::f, 's', %s)", "possible(NULL::f, 's', %s)"]:
        shop.fails("23000", f"SELECT aic_{call}", semantics)


def test_unrepairable_conflicts_can_be_skipped(shop: Connection) -> None:
    shop.execute("INSERT INTO orders VALUES (5, 1, true)")
    assert shop.value("SELECT cost FROM aic_apply_best('s', skip_unrepairable => true)") == 2
    assert "not_frozen" in shop.notices[-1]
    assert shop.column("SELECT rule FROM aic_violations('s')") == ["not_frozen"]
    assert shop.value("SELECT cost FROM aic_apply_best('s', skip_unrepairable => true)") == 0


def test_strictest_applies_only_what_heads_offer(shop: Connection) -> None:
    define(shop, "f(n = 1)")
    assert shop.value("SELECT aic_repairs('s', 'strictest')")["semantics"] == "minimal"
    shop.fails("23000", "SELECT aic_apply_best('s', 'strictest')")
    define(shop, CIRCLE)
    assert shop.value("SELECT deleted FROM aic_apply_best('s', 'strictest')") == 2
    assert shop.value("SELECT semantics FROM aic_log") == "founded"


def test_supported_needs_rules_of_one_action(shop: Connection) -> None:
    shop.fails("22023", "SELECT aic_repairs('s', 'supported')")
    define(shop, CIRCLE)
    assert shop.value("SELECT deleted FROM aic_apply((SELECT aic_repairs('s', 'supported')))") == 2


def test_a_notice_says_when_there_are_more_repairs(shop: Connection) -> None:
    for limit, listed, notices in [(4, 4, 0), (None, 4, 0), (3, 3, 1), (0, 0, 2)]:
        assert len(shop.rows("SELECT aic_repairs('s', max_repairs => %s)", limit)) == listed
        assert len(shop.notices) == notices


def test_ties_go_by_rule_then_head_then_key(shop: Connection) -> None:
    def order(rules: str) -> list[list[int]]:
        define(shop, rules)
        repairs = shop.column("SELECT aic_repairs('s')")
        return [sorted(action["row"]["n"] for action in repair["actions"]) for repair in repairs]

    shop.execute("INSERT INTO f VALUES (10), (-3)")
    assert order("f(n = 1) a, f(n = 2) b => DELETE b | DELETE a") == [[2], [1]]
    assert order("f a, f b WHERE a.n <> b.n => DELETE a | DELETE b")[0] == [-3, 1, 2]
    first, second = (
        f"f(n = {a}) a, f(n = {b}) b => DELETE a | DELETE b" for a, b in [(10, -3), (1, 2)]
    )
    assert order(f"{first}; {second}") == [[1, 10], [2, 10], [-3, 1], [-3, 2]]


def test_vast_numbers_of_repairs_are_never_listed(shop: Connection) -> None:
    shop.execute("INSERT INTO orders SELECT n, n FROM generate_series(100, 2099) n")
    assert shop.value("SELECT aic_count_repairs('s')") == 2**2002
    assert shop.column("SELECT id FROM aic_certain(NULL::orders, 's')") == [3]
    assert shop.value("SELECT count(*) FROM aic_possible(NULL::customers, 's')") == 2003


def test_check_gives_a_reason_to_act_on(shop: Connection) -> None:
    assert set(reasons(shop, document(orders=[1, 2], lines=[10])).values()) == {None}
    incomplete = reasons(shop, document(orders=[1, 2]))
    assert len(incomplete) == 7
    assert all("has_order" in text and "lines(id = 10)" in text for text in incomplete.values())
    excess = reasons(shop, document(orders=[1, 2], lines=[10, 11]))
    assert excess.pop("weak") is None
    assert all("lines(id = 11)" in text for text in excess.values())
    assert "no such row" in reasons(shop, document(orders=[404]))["weak"]
    define(shop, CIRCLE)
    circular = reasons(shop, document(f=[1, 2]))
    assert "circle" in circular["justified_weak"]
    assert circular["founded_weak"] is None


def test_explanation_as_a_tree(shop: Connection) -> None:
    lines = explain(shop, "text", document(orders=[1, 2], lines=[10]))
    actions = [(line.index("=>"), line.split("=> ")[1]) for line in lines if "=>" in line]
    assert actions == [
        (2, "delete orders(id = 1)"),
        (6, "delete lines(id = 10)"),
        (2, "delete orders(id = 2)"),
    ]
    assert re.search("has_customer.*has_order.*has_customer", " ".join(lines))
    shop.fails("22023", "SELECT aic_explain(%s, 'xml')", document(orders=[1, 2], lines=[10]))
    shop.fails("55000", "SELECT aic_explain(%s)", document(orders=[404]))


def test_explanation_as_json(shop: Connection) -> None:
    text = "".join(explain(shop, "JSON", document(orders=[1, 2], lines=[10])))
    actions = {action["row"]["id"]: action for action in json.loads(text)["actions"]}
    assert (actions[1]["rule"], actions[1]["after"]) == ("has_customer", [])
    assert (actions[10]["rule"], actions[10]["after"]) == ("has_order", [actions[1]["id"]])


def test_explanation_as_a_graph_quotes_its_labels(db: Connection) -> None:
    db.execute("""CREATE TABLE t (k text PRIMARY KEY); INSERT INTO t VALUES (E'a"];\\n\\\\')""")
    define(db, '"say ""no""": t => DELETE t')
    bare = [re.sub(r'"(\\.|[^"\\\n])*"', "", line) for line in explain(db, "dot")]
    assert bare[0].startswith("digraph")
    assert bare[-1] == "}"
    assert sum("->" in line for line in bare) == 1
    assert not any('"' in line or "\n" in line for line in bare)


def test_explanation_of_a_circle(shop: Connection) -> None:
    define(shop, CIRCLE)
    text = "\n".join(explain(shop, "text", Jsonb(shop.value("SELECT aic_repairs('s', 'founded')"))))
    assert all(part in text for part in ["circle", "delete f(n = 1)", "delete f(n = 2)"])


@pytest.mark.parametrize("parent", ["n - 1", "least(n - 1, 1)", "n / 2", "n / 9", "0"])
def test_a_cascade_of_thousands_stays_readable(db: Connection, parent: str) -> None:
    db.execute(f"""
        CREATE TABLE nodes AS SELECT n AS id, {parent} AS parent FROM generate_series(1, 5000) n;
        ALTER TABLE nodes ADD PRIMARY KEY (id); CREATE INDEX ON nodes (parent); ANALYZE nodes""")
    define(db, "nodes n, NOT nodes(id = n.parent) p => DELETE n")
    lines = explain(db, "text")
    assert len(lines) < 500
    assert max(map(len, lines)) < 200
    summed = [int(n) for line in lines for n in re.findall(r"(\d+) (?:more|that follow)", line)]
    assert sum("=>" in line for line in lines) + sum(summed) == 5000
    assert len(explain(db, "dot")) < 600
    assert len(json.loads("".join(explain(db, "json")))["actions"]) == 5000


def test_certain_and_possible_take_any_table(shop: Connection) -> None:
    assert shop.column("SELECT n FROM aic_certain(NULL::f, 's') ORDER BY 1") == [1, 2]
    assert shop.column("SELECT id FROM aic_certain(NULL::lines, 's')") == [11]
    assert shop.column("SELECT id FROM aic_possible(NULL::customers, 's') ORDER BY 1") == [1, 7, 8]


def test_certain_and_possible_compare_rows_by_value(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (gone int, k int, doc json, n int); ALTER TABLE t DROP gone;
        INSERT INTO t VALUES (1, '{}', 0), (1, '{}', 0), (2, '{}', 0), (2, '{}', 1)""")
    define(db, "t a, t(k = a.k) b WHERE a.ctid <> b.ctid => DELETE a | DELETE b")
    assert db.rows("SELECT k, n FROM aic_certain(NULL::t, 's')") == [(1, 0)]
    assert set(db.rows("SELECT k, n FROM aic_possible(NULL::t, 's')")) == {(1, 0), (2, 0), (2, 1)}


def test_certain_and_possible_see_updates_and_partitions(db: Connection) -> None:
    db.execute("""
        CREATE TABLE t (id int, n int, twice int GENERATED ALWAYS AS (n * 2) STORED)
            PARTITION BY RANGE (n);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (0);
        CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, -1), (2, -2), (3, 3)""")
    define(db, "t WHERE n < 0 => UPDATE t SET n = 1 | UPDATE t SET n = -n")
    for table in ["t", "high"]:
        query = f"(NULL::{table}, 's') ORDER BY id, n"
        assert db.rows(f"SELECT id, twice FROM aic_certain{query}") == [(1, 2), (3, 6)], table
        assert db.column(f"SELECT twice FROM aic_possible{query}") == [2, 2, 4, 6], table
    assert db.rows("SELECT aic_possible(NULL::low, 's')") == []


def test_reading_needs_no_write_and_no_transaction_id(shop: Connection) -> None:
    shop.execute("BEGIN READ ONLY")
    for call in ["audit('s')", "ground('s')", "conflicts('s')", "possible(NULL::orders, 's')"]:
        assert shop.rows(f"SELECT aic_{call}")
    assert shop.rows("SELECT FROM aic_repairs('s') r, aic_check(r), aic_actions(r), aic_explain(r)")
    assert shop.value("SELECT pg_current_xact_id_if_assigned()") is None
    shop.fails("25006", "SELECT aic_apply_best('s')")


def test_solve(db: Connection) -> None:
    def solve(facts: str, program: str, semantics: str = "justified") -> list[list[str]]:
        query = "SELECT aic_solve(%s::text[], %s, %s)"
        return sorted(map(sorted, db.column(query, facts.split(), program, semantics)))

    assert solve("a b", "a, b -> -b. % the head decides") == [["-b"]]
    assert solve("a b", "a, b -> -b.", "minimal") == [["-a"], ["-b"]]
    assert solve("a", "a, not b -> -a | +b.", "WEAK") == [["+b"], ["+b", "-a"], ["-a"]]
    assert solve("a", "a -> false.") == []
    assert solve("", "") == [[]]
    assert solve("x", "", "weak") == [[], ["-x"]]
    assert solve("edge(1,b)", "in(edge(b, 1)) <- in(edge(1, b)).") == [["+edge(b,1)"]]
    assert solve("", "in(a) <- in(a).", "supported") == [[], ["+a"]]
    circle = "a, b -> false. a, not b -> -a. not a, b -> -b."
    assert solve("a b", circle) == []
    assert solve("a b", circle, "strictest") == solve("a b", circle, "founded") == [["-a", "-b"]]
    assert len(db.rows("SELECT aic_solve('{}', 'in(a) | in(b) | in(c).', max_repairs => 2)")) == 2


def test_solve_refuses_bad_input(db: Connection) -> None:
    error = db.fails("42601", "SELECT aic_solve('{a}', E'a -> -a.\\na -> -a -b.')")
    assert "line 2" in f"{error.message_primary} {error.message_detail}".lower()
    db.fails("42P17", "SELECT aic_solve('{a}', 'a -> +b.')")
    for arguments in [
        "'{}', 'in(a) | in(b).', 'supported'",
        "'{}', '', 'best'",
        "'{NULL}', ''",
        "'{}', NULL",
        "'{}', '', max_repairs => -1",
    ]:
        db.fails("22023", f"SELECT aic_solve({arguments})")
    db.fails("54000", "SELECT aic_solve('{}', repeat(' ', 64 * 1024 * 1024 + 1))")


def test_rewrite(db: Connection) -> None:
    def rewrite(program: str, form: str, *atoms: str) -> str:
        text = db.value("SELECT aic_rewrite(%s, %s, %s::text[])", program, form, list(atoms))
        return " ".join(text.split())

    choice = "a, not b -> -a | +b."
    assert rewrite(f"{choice} c -> false.", "normalized") == (
        "a, not b -> -a. a, not b -> +b. c -> false."
    )
    assert rewrite("in(a) | in(b) <- out(a).", "proper") == "in(b) <- out(a)."
    assert rewrite("a, c, not b -> -a | +b.", "revision") == "out(a) | in(b) <- in(c)."
    assert rewrite("out(a) | in(b).", "aic") == choice
    assert rewrite(choice, "shifted", "a", "b") == "not a, b -> +a | -b."
    assert "normalized" in (db.fails("22023", "SELECT aic_rewrite('', 'tidy')").message_hint or "")
    db.fails("42601", "SELECT aic_rewrite('a ->', 'aic')")

"""The SQL functions against the oracle of naive.py, on random tables and rules.

AIC_SEEDS=100:2000 runs those seeds of each family in place of the first few.
"""

from collections import Counter
from dataclasses import replace
from itertools import count, product
from random import Random
from typing import Any

import psycopg
import pytest
from psycopg.types.json import Jsonb

from naive import MINIMAL, WEAK, Change, Grounding, TooLarge, bits
from naive_problems import FAMILIES, Generator
from naive_queries import QUERY_FAMILIES, QueryGenerator
from naive_rules import Column, Problem, Rule
from servers import Connection, seeds

SEEDS = seeds(30)
# The semantics that every rule set with queries has.
HEADED = MINIMAL[:3]
MOST_CHANGES_FOR_WEAK = 9
COPIES = 300
Json = dict[str, Any]
Labels = tuple[str, ...]


def draw(family: str, seed: int) -> Grounding:
    """A problem that brute force can solve, and seldom one without violations."""
    generator, attempt = QueryGenerator if family in QUERY_FAMILIES else Generator, 0
    while True:
        attempt += 1
        try:
            grounding = Grounding(generator(family, seed * 1000 + attempt).problem())
            if (grounding.violations() or seed % 25 == 0) and len(grounding.minimal) <= 200:
                return grounding
        except TooLarge:
            continue


class Comparison:
    def __init__(self, db: Connection, oracle: Grounding, seed: int) -> None:
        self.db, self.oracle, self.tables = db, oracle, oracle.tables
        self.random = Random(seed)
        rules = oracle.problem.rules
        self.plain = not any(r.queries or any(lit.stored for lit in r.body) for r in rules)

    def action(self, change: Change) -> Json:
        table = self.tables[change.table]
        if change.op == "insert":
            row = {c: v for c, v in change.values if (table.name, c) in self.oracle.relevant}
        else:
            row = table.rows[change.row]
            row = {"id": row["id"]} if table.keyed else row
        action: Json = {"op": change.op, "table": f"public.{table.name}", "row": row}
        return action | ({"set": dict(change.values)} if change.op == "update" else {})

    def document(self, changes: int) -> Json:
        actions = [self.action(change) for change in self.oracle.listed(changes)]
        return {"rule_set": "s", "semantics": "weak", "actions": actions}

    def labels(self, repair: Json) -> Labels:
        """The actions as text, in which equal rows of a table without a key look the same."""
        labels = []
        for action in repair["actions"]:
            table = self.tables[action["table"].removeprefix("public.")]
            row = (table.defaults if action["op"] == "insert" else {}) | action["row"]
            values = [row.get(column) for column in table.columns]
            cells = sorted(action.get("set", {}).items())
            labels.append(f"{action['op']} {table.name}{values}{cells or ''}")
        return tuple(sorted(labels))

    def name(self, changes: int) -> Labels:
        return self.labels(self.document(changes))

    def contents(self) -> dict[str, Counter[tuple[Any, ...]]]:
        return {name: Counter(self.db.rows(f"TABLE {name}")) for name in self.tables}

    def listing(self, semantics: str) -> list[tuple[Json, int]]:
        """Checks the list of repairs, and pairs each with the oracle's."""
        oracle = self.oracle
        listed = self.db.column("SELECT aic_repairs('s', %s, NULL)", semantics)
        wanted = oracle.repairs(semantics)
        found, expected = Counter(map(self.labels, listed)), Counter(map(self.name, wanted))
        missing, extra = expected - found, found - expected
        assert not missing, f"{semantics}: missing {list(missing)}"
        assert not extra, f"{semantics}: extra {list(extra)}"
        by_name = {self.name(changes): changes for changes in wanted}
        pairs = [(repair, by_name[self.labels(repair)]) for repair in listed]
        costs = [repair["cost"] for repair in listed]
        assert costs == [oracle.cost(changes) for _, changes in pairs], f"{semantics}: costs"
        assert costs == sorted(costs), f"{semantics}: order"
        for limit in (1, 3):
            first = self.db.column("SELECT aic_repairs('s', %s, %s)", semantics, limit)
            assert first == listed[:limit], f"{semantics}: the first {limit}"
        number = self.db.value("SELECT aic_count_repairs('s', %s)", semantics)
        assert number == len(listed), f"{semantics}: count"
        return pairs

    def conflicts(self, semantics: str, repairs: list[Json]) -> None:
        rows = self.db.rows(
            "SELECT violations, repairs, problem FROM aic_conflicts('s', %s, NULL)", semantics
        )
        whole = Counter(
            tuple(sorted(label for part in parts for label in self.labels(part)))
            for parts in product(*(options for _, options, _ in rows))
        )
        assert whole == Counter(map(self.labels, repairs)), f"{semantics}: conflicts"
        total = sum(violations for violations, _, _ in rows)
        # Several rows of a join can be one instance.
        instances = sum(instance.holds(0, 0, 0) for instance in self.oracle.instances)
        assert instances <= total <= self.oracle.violations().total(), f"{semantics}: violations"
        for _, options, problem in rows:
            assert bool(options) != bool(problem), f"{semantics}: problem"
            for part in options[:1]:
                verdicts = self.db.rows("SELECT semantics, holds FROM aic_check(%s)", Jsonb(part))
                assert (semantics, True) in verdicts, f"{semantics}: partial repair {part}"

    def answers(self, semantics: str, repairs: list[int]) -> None:
        for name in self.tables:
            results = [set(self.oracle.rows_after(name, changes)) for changes in repairs]
            sets = {"certain": set.intersection(*results), "possible": set.union(*results)}
            for function, wanted in sets.items():
                query = f"SELECT * FROM aic_{function}(NULL::{name}, 's', %s)"
                rows = set(self.db.rows(query, semantics))
                assert rows == wanted, f"{semantics}: {function} rows of {name}"

    def verdicts(self, repair: Json, changes: int) -> None:
        for semantics, holds, reason in self.db.rows("SELECT * FROM aic_check(%s)", Jsonb(repair)):
            if not self.plain and semantics not in HEADED:
                continue
            wanted = self.oracle.holds(semantics, changes)
            assert holds == wanted, f"check as {semantics}: {reason}: {self.labels(repair)}"
            assert holds or reason

    def swaps_keys(self, changes: int) -> bool:
        """Whether keys move among rows, which PostgreSQL may accept in no order."""
        moves = [
            (change.table, column, self.tables[change.table].rows[change.row][column], value)
            for change in self.oracle.listed(changes)
            if change.op == "update"
            for column, value in change.values
            if column in self.tables[change.table].unique + ["id"] * self.tables[change.table].keyed
        ]
        taken = {(table, column, new) for table, column, old, new in moves if old != new}
        return sum((table, column, old) in taken for table, column, old, _ in moves) > 1

    def takes_over_a_key(self, changes: int) -> bool:
        """Whether a row gets a deleted row's key, whose action may then be in the way."""
        listed = self.oracle.listed(changes)
        return any(
            (key.key, self.tables[key.parent].rows[deletion.row][key.key]) in taker.values
            for table in self.tables.values()
            for key in table.foreign_keys
            for deletion, taker in product(listed, listed)
            if {key.on_delete, key.on_update} != {"NO ACTION"}
            and deletion.op == "delete"
            and deletion.table == taker.table == key.parent
        )

    def applying(self, repair: Json, changes: int) -> None:
        before, labels = self.contents(), self.labels(repair)
        for style in ("text", "json", "dot"):
            lines = self.db.column("SELECT aic_explain(%s, %s)", Jsonb(repair), style)
            assert lines or not changes
        if self.oracle.broken_after(changes):
            with self.db.transaction(force_rollback=True):
                self.db.fails("55000", "SELECT aic_apply(%s)", Jsonb(repair))
            return

        step = "apply"
        try:
            with self.db.transaction(force_rollback=True):
                log_id = self.db.value("SELECT log_id FROM aic_apply(%s)", Jsonb(repair))
                wanted = {name: Counter(self.oracle.rows_after(name, changes)) for name in before}
                assert self.contents() == wanted, f"after applying {labels}"
                if changes:
                    step = "undo"
                    self.db.execute("SELECT aic_undo(%s)", [log_id])
                    assert self.contents() == before, f"after undoing {labels}"
        except psycopg.Error as error:
            documented = self.swaps_keys(changes) or self.takes_over_a_key(changes)
            if error.sqlstate != "55000" or not documented:
                raise AssertionError(f"{step} {labels}: {error.sqlstate} {error}") from error

    def near_misses(self) -> None:
        """Hand-made documents: repairs with one change more or less."""
        oracle = self.oracle
        reach = oracle.reach
        if not reach or any(
            not table.keyed and len({tuple(row.values()) for row in table.rows}) < len(table.rows)
            for table in self.tables.values()
        ):
            return
        for changes in self.random.choices(oracle.minimal or [0], k=3):
            changes = changes & reach ^ self.random.choice(list(bits(reach)))
            if not any(oracle.clashes[bit] & changes for bit in bits(changes)):
                self.verdicts(self.document(changes), changes)

    def run(self) -> dict[str, list[Labels]]:
        """Compares everything, and returns the order of the repairs under each semantics."""
        audit = Counter[str](dict(self.db.rows("SELECT rule, violations FROM aic_audit('s')")))
        assert audit == self.oracle.violations(), "audit"
        assert Counter(self.db.column("SELECT rule FROM aic_violations('s')")) == audit
        # A weak repair may delete any row of a table that a rule names, but not of others.
        named = {literal.table for rule in self.oracle.problem.rules for literal in rule.body}
        small = len(self.oracle.changes) <= MOST_CHANGES_FOR_WEAK and named == self.tables.keys()
        order, tried = {}, set()
        for semantics in MINIMAL + WEAK * small if self.plain else HEADED:
            pairs = self.listing(semantics)
            order[semantics] = [self.labels(repair) for repair, _ in pairs]
            if semantics in MINIMAL:
                self.conflicts(semantics, [repair for repair, _ in pairs])
            if pairs:
                self.answers(semantics, [changes for _, changes in pairs])
            for repair, changes in self.random.sample(pairs, min(len(pairs), 2)):
                if changes not in tried:
                    tried.add(changes)
                    self.verdicts(repair, changes)
                    self.applying(repair, changes)
        strictest = self.db.column("SELECT aic_repairs('s', 'strictest', NULL)")
        wanted = next((order[name] for name in MINIMAL if order.get(name)), [])
        if self.plain or wanted:
            assert list(map(self.labels, strictest)) == wanted, "strictest"
        if self.plain:
            self.near_misses()
        return order


def stored_otherwise(problem: Problem) -> Problem:
    """The same rows in reverse order, with other indexes and partitions."""
    tables = {
        name: replace(
            table,
            rows=table.rows[::-1],
            indexes=[] if table.indexes else list(table.columns),
            partitioned=not table.partitioned and not table.unique,
        )
        for name, table in problem.tables.items()
    }
    return replace(problem, tables=tables)


@pytest.mark.parametrize("family", FAMILIES + QUERY_FAMILIES)
@pytest.mark.parametrize("seed", SEEDS)
def test_agrees_with_brute_force(shared: Connection, family: str, seed: int) -> None:
    oracle = draw(family, seed)
    comparison = Comparison(shared, oracle, seed)
    print(oracle.problem.script())
    with shared.transaction(force_rollback=True):
        shared.execute(oracle.problem.script())
        order = comparison.run()
    with shared.transaction(force_rollback=True):
        shared.execute(stored_otherwise(oracle.problem).script())
        for semantics, wanted in order.items():
            repairs = shared.column("SELECT aic_repairs('s', %s, NULL)", semantics)
            assert list(map(comparison.labels, repairs)) == wanted, f"{semantics}: storage order"


def copied(problem: Problem) -> Problem:
    """Independent copies of the problem in the same tables, told apart by a column `g`."""

    def confined(rule: Rule) -> Rule:
        first, *others = rule.body
        same = (("g", Column(first.alias, "g")),)
        return replace(rule, body=(first, *(replace(o, match=o.match + same) for o in others)))

    tables = {
        name: replace(
            table,
            columns=(*table.columns, "g"),
            rows=[row | {"g": copy} for row in table.rows for copy in range(COPIES)],
            indexes=[f"g, {columns}" for columns in table.indexes],
            scope=("g",),
        )
        for name, table in problem.tables.items()
    }
    return replace(problem, tables=tables, rules=list(map(confined, problem.rules)))


def can_be_copied(oracle: Grounding) -> bool:
    problem, small = oracle.problem, len(oracle.instances) < 60
    linked = any(table.foreign_keys for table in problem.tables.values())
    return small and not linked and not any(rule.body[0].negated for rule in problem.rules)


@pytest.mark.parametrize("family", ["plain", "updates", "groups"])
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_many_copies_multiply_the_repairs(shared: Connection, family: str, seed: int) -> None:
    """Large batches of rows take other paths through the grounder than a few rows do."""
    draws = (draw(family, seed + step * 100_000) for step in count())
    problem = next(oracle.problem for oracle in draws if can_be_copied(oracle))
    print(problem.script())
    cheapest = "SELECT (r->'cost')::int FROM aic_repairs('s', %s, 1) r"
    counted = "SELECT aic_count_repairs('s', %s)"
    with shared.transaction(force_rollback=True):
        shared.execute(problem.script())
        single = {s: (int(shared.value(counted, s)), shared.column(cheapest, s)) for s in MINIMAL}
    with shared.transaction(force_rollback=True):
        shared.execute(copied(problem).script())
        shared.execute(f"ANALYZE {', '.join(problem.tables)}")
        for semantics, (number, costs) in single.items():
            assert shared.value(counted, semantics) == number**COPIES, f"{semantics}: count"
            assert shared.column(cheapest, semantics) == [cost * COPIES for cost in costs]

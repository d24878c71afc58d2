"""Seeded random problems whose rules hold subqueries, views, calls and STORED literals."""

from dataclasses import replace

from naive_problems import VALUES, Generator
from naive_rules import (
    AGGREGATES,
    TESTS,
    Action,
    Column,
    Condition,
    Literal,
    Problem,
    Query,
    Rule,
)

QUERY_FAMILIES = ("limits", "counters", "exists", "views", "calls", "stored")
FUNCTIONS = (*["count(*)"] * 5, "sum", "total", "max", *AGGREGATES, "latest")
VALUE = Column("q", "v")


class QueryGenerator(Generator):
    def __init__(self, family: str, seed: int) -> None:
        super().__init__(family, seed)
        self.updates = self.chance(0.4)
        self.tables["p"] = self.table("p", ("id", "a"))

    def positives(self) -> list[Literal]:
        literals: list[Literal] = []
        for alias in "xy"[: self.choice((1, 1, 1, 2))]:
            literals.append(self.literal(alias, literals, negated=False))
        return literals

    def inner(self, alias: str, positive: list[Literal]) -> Literal:
        """The rows of a query, mostly a group that the outer row picks."""
        table = self.tables[self.choice("pttt")]
        match = ((self.choice(table.columns), self.column(positive)),) * self.chance(0.85)
        rows = Literal(table.name, alias, match)
        filtered = self.chance(0.3)
        return replace(rows, conditions=(self.condition([rows], positive),) * filtered)

    def aggregate(self, positive: list[Literal]) -> Query:
        rows, function = self.inner("s", positive), self.choice(FUNCTIONS)
        stored = self.family == "stored" and function != "latest"
        inline = function == "latest" or not stored and self.chance(0.5)
        arguments = (self.column([rows]),) * (function != "count(*)")
        return Query("q", function, rows, arguments, stored, inline)

    def headed(self, rule: Rule) -> Rule:
        return replace(rule, head=tuple(self.actions(rule)))

    def limit_rule(self, name: str) -> Rule:
        positive = self.positives()
        comparison = self.choice((">", ">", ">", ">=", "<", "=", "<>"))
        condition = Condition(VALUE, comparison, self.choice((1, 2, self.term(positive))))
        queries = (self.aggregate(positive),)
        return self.headed(Rule(name, tuple(positive), (condition,), queries=queries))

    def counter_rule(self, name: str) -> Rule:
        """Keeps an aggregate of `t` in `p.a`, or in a row of `p` that it inserts."""
        parent = Literal("p", "x")
        query = self.aggregate([parent])
        while not query.rows or query.rows.table != "t":
            query = self.aggregate([parent])

        if self.chance(0.15):
            missing = Literal("p", "m", (("id", VALUE),), negated=True)
            return Rule(name, (parent, missing), head=(Action("insert", "m"),), queries=(query,))
        differs = Condition(Column("x", "a"), self.choice(("<>", "IS DISTINCT FROM", "<")), VALUE)
        head = [Action("update", "x", (("a", VALUE),))] + [Action("delete", "x")] * self.chance(0.2)
        return Rule(name, (parent,), (differs,), tuple(head), queries=(query,))

    def exists_rule(self, name: str) -> Rule:
        positive, function = self.positives(), self.choice(TESTS)
        rows = self.inner("s", positive)
        sides = (self.column(positive), self.column([rows])) if function.endswith("IN") else ()
        query = Query("q", function, rows, sides, inline=True)
        return self.headed(Rule(name, tuple(positive), queries=(query,)))

    def view_rule(self, name: str) -> Rule:
        """Joins the rows of a view or a subquery, or misses them."""
        positive, stored = self.positives(), self.family == "stored"
        function = self.choice(("rows", "NOT EXISTS"))
        if function == "rows" and self.chance(0.3):
            query = Query("q", function, self.inner("s", positive), stored=stored)
        else:
            rows = self.inner("q", positive)
            hidden = (self.condition([rows], []),) * self.chance(0.7)
            query = Query("q", function, rows, stored=stored, view=f"{name}_view", hidden=hidden)

        assert query.rows
        joined = function == "rows" and self.chance(0.6)
        conditions = (self.condition([replace(query.rows, alias="q")], positive),) * joined
        return self.headed(Rule(name, tuple(positive), conditions, queries=(query,)))

    def call_rule(self, name: str) -> Rule:
        positive, function = self.positives(), self.choice(("series", "unnest"))
        first = 1 if function == "series" else self.column(positive)
        query = Query("q", function, arguments=(first, self.column(positive)))
        if self.chance(0.25):
            condition = Condition(VALUE, self.choice(("=", ">")), self.term(positive))
            return self.headed(Rule(name, tuple(positive), (condition,), queries=(query,)))

        table = self.tables[self.choice("pt")]
        missing = Literal(table.name, "m", ((self.choice(table.columns), VALUE),), negated=True)
        return self.headed(Rule(name, (*positive, missing), queries=(query,)))

    def stored_rule(self, name: str) -> Rule:
        if self.chance(0.5):
            return self.choice((self.limit_rule, self.counter_rule, self.view_rule))(name)
        rule = self.rule(name)
        chosen = self.choice(rule.body)
        body = tuple(replace(literal, stored=literal is chosen) for literal in rule.body)
        return self.headed(replace(rule, body=body))

    def change_rule(self, name: str) -> Rule:
        """Changes some rows of `t`, for the queries to see."""
        column, value = self.choice("ab"), self.choice(VALUES)
        head = [Action("delete", "x"), Action("update", "x", ((column, value % 3 + 1),))]
        body = (Literal("t", "x", ((column, value),)),)
        return Rule(name, body, head=tuple(self.sample(head, self.randint(1, 2))))

    def rules(self) -> list[Rule]:
        special = {
            "limits": self.limit_rule,
            "counters": self.counter_rule,
            "exists": self.exists_rule,
            "views": self.view_rule,
            "calls": self.call_rule,
            "stored": self.stored_rule,
        }[self.family]
        others = (special, self.limit_rule, self.change_rule, self.group_rule, self.rule)
        rules = [special("r0")]
        rules += [self.choice(others)(f"r{n}") for n in range(1, self.choice((1, 2, 2, 3)))]

        # These never hold. They make every column count when proposed rows are compared, so it
        # does not matter which of a view's columns are taken as read.
        for table in self.tables.values():
            absurd = tuple(Condition(Column("x", column), "=", -9) for column in table.columns)
            rules.append(Rule(f"all_of_{table.name}", (Literal(table.name, "x"),), absurd))
        return rules

    def vary_types(self) -> None:
        """Calls and aggregates would have to be cast."""

    def problem(self) -> Problem:
        if self.chance(0.25):
            self.constrain()
            # A deletion that only its own cascade supports is no change that a query follows.
            for table in self.tables.values():
                table.foreign_keys = [k for k in table.foreign_keys if k.parent < table.name]
        rules = self.rules()
        while feeds_back(rules):
            rules = self.rules()

        problem = self.around(rules)
        for table, column in self.sample([("p", "a"), ("t", "a"), ("t", "b")], 3):
            if self.chance(0.2):
                problem.update_costs[table, column] = self.randint(1, 3)
        return problem


def feeds_back(rules: list[Rule]) -> bool:
    """Whether a counter's value may be copied, and so come back to what it counts.

    A value that follows only from another proposed value of its cell is not proposed, and the
    oracle does not know where values come from.
    """
    heads = [(rule, action) for rule in rules for action in rule.head]
    if not any(("a", VALUE) in action.values for _, action in heads):
        return False
    writes_t = [(rule, action) for rule, action in heads if rule.literal(action.alias).table == "t"]
    return any(
        action.op != "delete" and any(literal.table == "p" for literal in rule.literals())
        for rule, action in writes_t
    )

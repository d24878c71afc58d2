"""Seeded random tables and rules, in families that each stress one part of the language."""

from dataclasses import replace
from random import Random

from naive_rules import (
    Action,
    Column,
    Condition,
    ForeignKey,
    Literal,
    Problem,
    Row,
    Rule,
    Table,
    Term,
)

FAMILIES = ("plain", "revisions", "updates", "native", "keys", "groups")
KEY_ACTIONS = ("NO ACTION", "RESTRICT", "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT")
COMPARISONS = ("=", "<>", "<", ">=", "=", "<>", ">", "IS DISTINCT FROM", "IS NOT DISTINCT FROM")
VALUES = (1, 2, 3)


class Generator(Random):
    def __init__(self, family: str, seed: int) -> None:
        super().__init__(f"{family} {seed}")
        self.family = family
        self.updates = family == "updates" or (
            family in ("native", "keys", "groups") and self.chance(0.5)
        )
        self.tables = {
            "p": self.table("p", ("id", "a")[: self.randint(1, 2)]),
            "t": self.table("t", ("id", "a", "b")),
        }

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def table(self, name: str, columns: tuple[str, ...]) -> Table:
        keyed = self.chance(0.75)
        large = self.family == "groups" and name == "t"
        size = self.randint(3, 5) if large else self.choice((0, 1, 2, 2, 2, 3, 3))
        ids = range(1, max(size, 3) + 1)
        rows: list[Row] = []
        for key in self.sample(ids, size) if keyed else self.choices(ids, k=size):
            rows.append({"id": key} | {c: self.choice((1, 1, 2, 2, 3, None)) for c in columns[1:]})
        table = Table(name, columns, rows, keyed, partitioned=self.chance(0.2))
        table.defaults = {c: self.choice(VALUES) for c in columns[1:] if self.chance(0.25)}
        if self.chance(0.5):
            table.indexes = [", ".join(self.some(columns)) for _ in range(self.randint(1, 3))]
        return table

    def some(self, columns: tuple[str, ...]) -> list[str]:
        return self.sample(columns, min(len(columns), self.choice((1, 1, 1, 2))))

    def constrain(self) -> None:
        """Adds constraints, and bends the rows to fit them."""
        for table in self.tables.values():
            for column in table.columns[1:]:
                if self.chance(0.2) and not table.partitioned:
                    table.unique.append(column)
                    for place, row in enumerate(table.rows):
                        if any(row[column] == other[column] for other in table.rows[:place]):
                            row[column] = None
                unused = sorted(set(VALUES) - {row[column] for row in table.rows})
                if unused and self.chance(0.15):
                    table.forbidden.append((column, self.choice(unused)))
        keys = [(t, c) for t in self.tables.values() for c in t.unique + ["id"] * t.keyed]
        for table in self.tables.values():
            for column in table.columns[1:]:
                if keys and column not in table.unique and self.chance(0.5):
                    parent, key = self.choice(keys)
                    actions = self.choices(KEY_ACTIONS, k=2)
                    table.foreign_keys.append(ForeignKey(column, parent.name, key, *actions))
                    allowed = [row[key] for row in parent.rows]
                    allowed = [v for v in allowed if (column, v) not in table.forbidden]
                    for row in table.rows:
                        if row[column] not in allowed:
                            row[column] = self.choice([*allowed, None])

    def column(self, literals: list[Literal]) -> Column:
        literal = self.choice(literals)
        return Column(literal.alias, self.choice(self.tables[literal.table].columns))

    def term(self, literals: list[Literal]) -> Term:
        return self.column(literals) if literals and self.chance(0.7) else self.choice(VALUES)

    def condition(self, own: list[Literal], others: list[Literal]) -> Condition:
        return Condition(self.column(own), self.choice(COMPARISONS), self.term(others))

    def literal(self, alias: str, positive: list[Literal], *, negated: bool) -> Literal:
        table = self.tables[self.choice("ptt")]
        joined = self.chance(0.9 if negated else 0.8 if positive else 0.15)
        columns = self.some(table.columns) if joined else []
        match = tuple((column, self.term(positive)) for column in columns)
        literal = Literal(table.name, alias, match, negated=negated)
        if self.chance(0.15):
            return replace(literal, conditions=(self.condition([literal], positive),))
        return literal

    def actions(self, rule: Rule) -> list[Action]:
        """Some of the actions that could fix the rule."""
        positive = [literal for literal in rule.body if not literal.negated]
        actions = []
        for literal in (literal for literal in rule.body if not literal.stored):
            table = self.tables[literal.table]
            if literal.negated:
                free = [column for column in table.columns if column not in dict(literal.match)]
                own = [c for c in free if c == "id" and table.keyed or self.chance(0.2)]
                if not literal.conditions and not (rule.revision and table.keyed and "id" in own):
                    values = tuple((c, self.term(positive)) for c in own if not rule.revision)
                    actions.append(Action("insert", literal.alias, values))
                continue
            actions.append(Action("delete", literal.alias))
            read = sorted(column for alias, column in rule.columns() if alias == literal.alias)
            read = [column for column in read if column != "id" or self.chance(0.4)]
            for _ in range(2 if read and self.updates and not rule.revision else 0):
                columns = [self.choice(read)]
                columns += [c for c in table.columns[1:] if c not in columns and self.chance(0.1)]
                values = tuple(
                    (c, None if c != "id" and self.chance(0.15) else self.term(positive))
                    for c in columns
                )
                actions.append(Action("update", literal.alias, values))
        return self.sample(actions, min(len(actions), self.choice((0, *[1] * 6, *[2] * 5, 3))))

    def rule(self, name: str) -> Rule:
        positive: list[Literal] = []
        for alias in "xyz"[: self.choice((0, *[1] * 8, *[2] * 6, 3))]:
            positive.append(self.literal(alias, positive, negated=False))
        aliases = "mn"[: max(self.choice((0, 0, 1, 1, 1, 2)), not positive)]
        negated = [self.literal(alias, positive, negated=True) for alias in aliases]
        filtered = positive and self.chance(0.5 if negated else 0.85)
        conditions = (self.condition(positive, positive),) if filtered else ()
        revision = self.family == "revisions" and self.chance(0.8)
        rule = Rule(name, (*positive, *negated), conditions, revision=revision)
        return replace(rule, head=tuple(self.actions(rule)))

    def group_rule(self, name: str) -> Rule:
        """A self-join on equal columns, which the extension need not ground pair by pair."""
        same, differs, _ = self.sample(self.tables["t"].columns, 3)
        if same == "id" and self.tables["t"].keyed:
            same, differs = differs, same
        match = ((same, Column("x", same)),) if self.chance(0.9) else ()
        body = (Literal("t", "x"), Literal("t", "y", match))
        left, right = self.sample("xy", 2)
        comparison = self.choice(("<", ">", "<>", "<>", "IS DISTINCT FROM"))
        conditions = [Condition(Column(left, differs), comparison, Column(right, differs))]
        for literal in body:
            if self.chance(0.15):
                conditions.append(self.condition([literal], []))
        head = [Action("delete", alias) for alias in self.choice(("", "x", "y", "xy", "xy", "yx"))]
        if self.updates and self.chance(0.5):
            value = self.choice((Column(left, differs), None)) if match else Column(left, differs)
            head.append(Action("update", right, ((same if value is None else differs, value),)))
        return Rule(name, body, tuple(conditions), tuple(head))

    def key_rule(self, name: str) -> Rule:
        """Deletes or renumbers a row that others may refer to."""
        keys = [(k.parent, k.key) for table in self.tables.values() for k in table.foreign_keys]
        table, key = self.choice(keys or [("p", "id")])
        value = self.choice([row[key] for row in self.tables[table].rows] or VALUES) or 1
        head = [Action("delete", "x"), Action("update", "x", ((key, self.randint(1, 5)),))]
        chosen = self.sample(head, self.randint(1, 2))
        return Rule(name, (Literal(table, "x", ((key, value),)),), head=tuple(chosen))

    def vary_types(self) -> None:
        """Equal values of different types must still join. A foreign key needs integers."""
        linked = any(table.foreign_keys for table in self.tables.values())
        types = ["int", "smallint", "bigint"] + ["numeric", "float8"] * (not linked)
        for table in self.tables.values():
            table.types = {column: self.choice(types) for column in table.columns}

    def problem(self) -> Problem:
        if self.family in ("native", "keys") or self.family == "groups" and self.chance(0.25):
            self.constrain()
        return self.around(self.rules())

    def rules(self) -> list[Rule]:
        special = {"groups": self.group_rule, "keys": self.key_rule}.get(self.family)
        rules = [
            (special if special and (not n or self.chance(0.5)) else self.rule)(f"r{n}")
            for n in range(self.randint(1, 3 if special or self.updates else 4))
        ]
        self.shuffle(rules)
        return rules

    def around(self, rules: list[Rule]) -> Problem:
        used = sorted({literal.table for rule in rules for literal in rule.literals()})
        costs = {
            (op, name): (self.randint(1, 3), self.choice(self.tables[name].columns))
            for op in ("delete", "insert")
            for name in used
            if self.chance(0.2)
        }
        # A repair can change the tables that rules name, and those that refer to them.
        tables = {
            name: table
            for name, table in self.tables.items()
            if name in used or any(key.parent in used for key in table.foreign_keys)
        }
        for table in tables.values():
            table.foreign_keys = [key for key in table.foreign_keys if key.parent in tables]
        if self.chance(0.4):
            self.vary_types()
        return Problem(tables, rules, costs)

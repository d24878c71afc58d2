"""Seeded random rules over the tables a, b and c, each with plain SQL that lists its violations.

They are spelt more freely than those of naive_problems.py, since no oracle has to read them.
"""

from dataclasses import dataclass
from random import Random

TABLES = "abc"
COLUMNS = ("id", "x", "y")
# {0} and {1} are columns of one row, {2} and {3} of another, and {n} is a number.
JOINS = [
    *["{0} = {2}"] * 5,
    "{0} + 1 = {2}",
    "{0} % 2 = {2} % 2",
    "coalesce({0}, 0) = {2}",
    "{0}::text = {2}::text",
    "{0}::numeric = {2}",
    "{0} IS NOT DISTINCT FROM {2}",
    "({0}, {1}) = ({2}, {3})",
    "({0} = {2} OR {1} = {3})",
    "NOT ({0} <> {2})",
    "NOT ({0} = {2})",
    "{0} IN ({2}, {3})",
    "{0} < {2}",
    "{0} <> {2}",
    "CASE WHEN {0} = {2} THEN {1} > {n} ELSE {3} = {n} END",
]
FILTERS = ["{0} = {n}", "{0} <> {n}", "{0} > {n}", "{0} IS NULL", "{0} = {1}", "{0} <= {1}"]
# {rows} is a FROM clause with its WHERE, {inner} one of its columns, and {outer} the rule's.
SUBQUERIES = [
    "(SELECT count(*) {rows}) > 1",
    "(SELECT count(*) {rows}) = {outer}",
    "(SELECT count(DISTINCT {inner}) {rows}) > 1",
    "(SELECT sum({inner}) {rows}) > {outer}",
    "(SELECT max({inner}) {rows}) <> {outer}",
    "(SELECT avg({inner}) {rows}) < {outer}",
    "EXISTS (SELECT {rows})",
    "NOT EXISTS (SELECT {rows})",
    "{outer} IN (SELECT {inner} {rows})",
    "{outer} NOT IN (SELECT {inner} {rows})",
]


@dataclass(frozen=True)
class Shape:
    rule: str
    violations: str


def clause(conditions: list[str]) -> str:
    return " WHERE " + " AND ".join(conditions) if conditions else ""


class Shapes(Random):
    """Empty tables satisfy each of its rules."""

    def __init__(self, seed: object, *, subqueries: bool = False) -> None:
        super().__init__(str(seed))
        self.subqueries = subqueries

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def schema(self) -> str:
        statements = []
        for table in TABLES:
            x = self.choice(["int", "int", "bigint"])
            create = f"CREATE TABLE {table} (id int PRIMARY KEY, x {x}, y int)"
            if self.chance(0.2):
                statements += [
                    f"{create} PARTITION BY RANGE (id)",
                    f"CREATE TABLE {table}_low PARTITION OF {table} FOR VALUES FROM (0) TO (2)",
                    f"CREATE TABLE {table}_high PARTITION OF {table} DEFAULT",
                ]
            else:
                statements.append(create)
            for index in self.sample(["x", "y", "y, x", "(x % 2)"], self.randrange(3)):
                statements.append(f"CREATE INDEX ON {table} ({index})")
        return ";\n".join(statements)

    def column(self, aliases: list[str]) -> str:
        return f"{self.choice(aliases)}.{self.choice(COLUMNS)}"

    def condition(self, forms: list[str], *aliases: str) -> str:
        columns = [f"{alias}.{name}" for alias in aliases for name in self.sample(COLUMNS, 2)]
        return self.choice(forms).format(*columns, n=self.randrange(3))

    def pattern(self, alias: str, earlier: list[str]) -> tuple[dict[str, str], list[str]]:
        """A literal's match and the conditions in its parentheses."""
        match, conditions = {}, []
        if earlier and self.chance(0.75):
            for name in self.sample(COLUMNS, self.choice([1, 1, 1, 2])):
                match[name] = self.column(earlier) + " + 1" * self.chance(0.1)
        if earlier and self.chance(0.15 if match else 0.85):
            conditions.append(self.condition(JOINS, alias, self.choice(earlier)))
        if len(earlier) > 1 and self.chance(0.5):
            conditions.append(self.condition(JOINS, *self.sample(earlier, 2)))
        if self.chance(0.2):
            conditions.append(self.condition(FILTERS, self.choice([alias, alias, *earlier])))
        return match, conditions

    def subquery(self, positive: list[str]) -> str:
        conditions = [self.condition(JOINS, "s", self.choice(positive))] * self.chance(0.9)
        conditions += [self.condition(FILTERS, "s")] * self.chance(0.25)
        rows = f"FROM {self.choice(TABLES)} s{clause(conditions)}"
        form = self.choice(SUBQUERIES)
        return form.format(rows=rows, inner=self.column(["s"]), outer=self.column(positive))

    def head(self, body: str, positive: list[str], negated: dict[str, dict[str, str]]) -> str:
        actions = [f"DELETE {alias}" for alias in positive]
        for alias in positive:
            read = [name for name in "xy" if f"{alias}.{name}" in body]
            value = self.choice(["NULL", "0", self.column(positive)])
            actions += [f"UPDATE {alias} SET {name} = {value}" for name in read[:1]]
        # A computed value could call for rows without end.
        for alias, match in negated.items():
            if "id" in match and not any("+" in value for value in match.values()):
                actions.append(f"INSERT {alias}")

        chosen = self.sample(actions, min(len(actions), self.choice([0, 1, 1, 1, 1, 2, 2])))
        return " => " + " | ".join(chosen) if chosen else ""

    def shape(self) -> Shape:
        positive = list("pqr"[: self.choice([1, 1, 2, 2, 2, 3])])
        absent = list("mn"[: self.choice([0, 0, 1, 1, 1, 2])])
        literals, sources, tests, insertable = [], [], [], {}

        for place, alias in enumerate(positive + absent):
            table = self.choice(TABLES)
            match, conditions = self.pattern(alias, positive[:place])
            pairs = ", ".join(f"{name} = {value}" for name, value in match.items())
            literals.append(
                "NOT " * (alias in absent) + f"{table}({pairs}{clause(conditions)}) {alias}"
            )

            own = [f"{alias}.{name} = {value}" for name, value in match.items()] + conditions
            if alias in positive:
                sources.append(f"{table} {alias}")
                tests += own
            else:
                tests += [f"{value} IS NOT NULL" for value in match.values()]
                tests.append(f"NOT EXISTS (SELECT FROM {table} {alias}{clause(own)})")
                insertable[alias] = {} if conditions else match

        conditions = [self.condition(FILTERS, self.choice(positive))] * self.chance(0.3)
        if self.subqueries and self.chance(0.8):
            conditions.append(self.subquery(positive))
        elif not tests:
            conditions.append(self.condition(FILTERS, "p"))

        body = ", ".join(literals) + clause(conditions)
        violations = f"SELECT ROW({', '.join(positive)}) FROM {', '.join(sources)}"
        head = self.head(body, positive, insertable)
        return Shape(body + head, violations + clause(tests + conditions))

    def shapes(self, most: int) -> list[Shape]:
        return [self.shape() for _ in range(self.randint(1, most))]

    def rows(self, most: int, values: int = 3) -> str:
        """Statements that fill the tables."""
        choices = [*map(str, range(values)), "NULL"]
        statements = []
        for table in TABLES:
            for key in self.sample(range(most + 1), self.randint(1, most)):
                x, y = self.choices(choices, [3] * values + [1], k=2)
                statements.append(f"INSERT INTO {table} VALUES ({key}, {x}, {y})")
        return ";\n".join(statements)


def text(shapes: list[Shape]) -> str:
    return ";\n".join(shape.rule for shape in shapes)

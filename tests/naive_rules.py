"""Small integer tables and rules over them, as data that both SQL and the oracle can read."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

Value = int | None
Row = dict[str, Value]


class Column(NamedTuple):
    alias: str
    name: str

    def __str__(self) -> str:
        return f"{self.alias}.{self.name}"


Term = Column | Value
Assignments = tuple[tuple[str, Term], ...]

COMPARISONS: dict[str, Callable[[int, int], bool]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    ">=": operator.ge,
}


def evaluate(term: Term, scope: Mapping[str, Row]) -> Value:
    return scope[term.alias][term.name] if isinstance(term, Column) else term


def sql(term: Term) -> str:
    return "NULL" if term is None else str(term)


def assign(assignments: Assignments) -> str:
    return ", ".join(f"{column} = {sql(term)}" for column, term in assignments)


class Condition(NamedTuple):
    left: Term
    comparison: str
    right: Term

    def holds(self, scope: Mapping[str, Row]) -> bool:
        left, right = evaluate(self.left, scope), evaluate(self.right, scope)
        if self.comparison.startswith("IS"):
            return (left == right) == ("NOT" in self.comparison)
        return left is not None and right is not None and COMPARISONS[self.comparison](left, right)

    def __str__(self) -> str:
        return f"{sql(self.left)} {self.comparison} {sql(self.right)}"


def where(conditions: tuple[Condition, ...]) -> str:
    return " WHERE " + " AND ".join(map(str, conditions)) if conditions else ""


@dataclass(frozen=True)
class Literal:
    table: str
    alias: str
    match: Assignments = ()
    conditions: tuple[Condition, ...] = ()
    negated: bool = False
    # Only in the rules of foreign keys: a stored row that the repair deletes.
    deleted: bool = False

    def matches(self, row: Row, scope: Mapping[str, Row]) -> bool:
        scope = {**scope, self.alias: row}
        equalities = [Condition(row[column], "=", term) for column, term in self.match]
        return all(condition.holds(scope) for condition in [*equalities, *self.conditions])

    def pattern(self) -> str:
        inside = assign(self.match) + where(self.conditions)
        return f"{self.table}({inside}) {self.alias}" if inside else f"{self.table} {self.alias}"


@dataclass(frozen=True)
class Action:
    op: str
    alias: str
    values: Assignments = ()

    def __str__(self) -> str:
        values = " SET {}" if self.op == "update" else "({})" if self.values else ""
        return f"{self.op.upper()} {self.alias}" + values.format(assign(self.values))


@dataclass(frozen=True)
class Rule:
    name: str
    body: tuple[Literal, ...]
    conditions: tuple[Condition, ...] = ()
    head: tuple[Action, ...] = ()
    revision: bool = False

    def literal(self, alias: str) -> Literal:
        return next(literal for literal in self.body if literal.alias == alias)

    def columns(self) -> set[tuple[str, str]]:
        """What the body reads, as pairs of alias and column."""
        conditions = [*self.conditions, *(c for lit in self.body for c in lit.conditions)]
        terms = [term for c in conditions for term in (c.left, c.right)]
        for literal in self.body:
            for column, term in literal.match:
                terms += [Column(literal.alias, column), term]
        return {term for term in terms if isinstance(term, Column)}

    def __str__(self) -> str:
        if self.revision:
            named = {action.alias for action in self.head}
            facts: dict[bool, list[str]] = {True: [], False: []}
            for lit in self.body:
                in_head = lit.alias in named
                facts[in_head].append(("IN " if lit.negated == in_head else "OUT ") + lit.pattern())
            text = " | ".join(facts[True]) + " <- " + ", ".join(facts[False])
            return f"{self.name}: {text}{where(self.conditions)}"
        body = ", ".join("NOT " * literal.negated + literal.pattern() for literal in self.body)
        head = " => " + " | ".join(map(str, self.head)) if self.head else ""
        return f"{self.name}: {body}{where(self.conditions)}{head}"


@dataclass
class ForeignKey:
    column: str
    parent: str
    key: str
    on_delete: str
    on_update: str


@dataclass
class Table:
    name: str
    columns: tuple[str, ...]
    rows: list[Row]
    keyed: bool = True
    defaults: Row = field(default_factory=dict)
    unique: list[str] = field(default_factory=list)
    # Pairs of a column and a value that a check constraint forbids in it.
    forbidden: list[tuple[str, int]] = field(default_factory=list)
    foreign_keys: list[ForeignKey] = field(default_factory=list)
    indexes: list[str] = field(default_factory=list)
    partitioned: bool = False
    types: dict[str, str] = field(default_factory=dict)
    # Columns that lead each unique key.
    scope: tuple[str, ...] = ()

    def create(self) -> list[str]:
        name = self.name
        parts = [
            f"{c} {self.types.get(c, 'int')} DEFAULT {sql(self.defaults.get(c))}"
            for c in self.columns
        ]
        parts += [f"PRIMARY KEY ({', '.join([*self.scope, 'id'])})"] * self.keyed
        parts += [f"UNIQUE ({', '.join([*self.scope, column])})" for column in self.unique]
        parts += [f"CHECK ({column} <> {value})" for column, value in self.forbidden]
        statements = [f"CREATE TABLE {name} ({', '.join(parts)})"]
        if self.partitioned:
            statements[0] += " PARTITION BY LIST (id)"
            statements.append(f"CREATE TABLE {name}_odd PARTITION OF {name} FOR VALUES IN (1, 3)")
            statements.append(f"CREATE TABLE {name}_rest PARTITION OF {name} DEFAULT")
        statements += [f"CREATE INDEX ON {name} ({columns})" for columns in self.indexes]
        rows = ["(" + ", ".join(sql(row[c]) for c in self.columns) + ")" for row in self.rows]
        return statements + [f"INSERT INTO {name} VALUES {', '.join(rows)}"] * bool(rows)

    def link(self) -> list[str]:
        return [
            f"ALTER TABLE {self.name} ADD FOREIGN KEY ({key.column}) REFERENCES {key.parent} "
            f"({key.key}) ON DELETE {key.on_delete} ON UPDATE {key.on_update}"
            for key in self.foreign_keys
        ]


@dataclass
class Problem:
    tables: dict[str, Table]
    rules: list[Rule]
    # An action on a table costs this number plus the value of this column, if any.
    costs: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)

    def script(self) -> str:
        """The statements that make the tables and the rule set `s`."""
        rules = [str(rule) for rule in self.rules] + [
            f"COST {op.upper()} {table} = {base} + coalesce({column}, 0)"
            for (op, table), (base, column) in self.costs.items()
        ]
        statements = [statement for table in self.tables.values() for statement in table.create()]
        statements += [statement for table in self.tables.values() for statement in table.link()]
        statements.append("SELECT aic_define('s', $$\n  " + ";\n  ".join(rules) + " $$)")
        return ";\n".join(statements) + ";"

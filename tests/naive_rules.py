"""Small integer tables and rules over them, as data that both SQL and the oracle can read."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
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


# The SQL of an aggregate of a column, and its value for the column's values other than NULL.
AGGREGATES: dict[str, tuple[str, Callable[[list[int]], Value]]] = {
    "count": ("count({})", len),
    "distinct": ("count(DISTINCT {})", lambda values: len(set(values))),
    "sum": ("sum({})", lambda values: sum(values) if values else None),
    "total": ("coalesce(sum({}), 0)", sum),
    "offset": ("coalesce(sum({} - 2), 0)", lambda values: sum(values) - 2 * len(values)),
    "min": ("min({})", lambda values: min(values, default=None)),
    "max": ("max({})", lambda values: max(values, default=None)),
    "mean": ("floor(avg({}))", lambda values: sum(values) // len(values) if values else None),
    "spread": ("max({0}) - min({0})", lambda values: max(values) - min(values) if values else None),
}
CALLS = {"series": "generate_series({})", "unnest": "unnest(ARRAY[{}])"}
TESTS = ("EXISTS", "NOT EXISTS", "IN", "NOT IN")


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
    stored: bool = False

    def matches(self, row: Row, scope: Mapping[str, Row]) -> bool:
        scope = {**scope, self.alias: row}
        equalities = [Condition(row[column], "=", term) for column, term in self.match]
        return all(condition.holds(scope) for condition in [*equalities, *self.conditions])

    def terms(self) -> list[Term]:
        pairs: list[tuple[Term, Term]] = [(Column(self.alias, c), term) for c, term in self.match]
        pairs += [(condition.left, condition.right) for condition in self.conditions]
        return [term for pair in pairs for term in pair]

    def pattern(self) -> str:
        inside = assign(self.match) + where(self.conditions)
        name = "STORED " * self.stored + self.table
        return f"{name}({inside}) {self.alias}" if inside else f"{name} {self.alias}"

    def source(self) -> str:
        """Its rows as a FROM clause."""
        pairs = [Condition(Column(self.alias, column), "=", term) for column, term in self.match]
        return f"FROM {self.table} {self.alias}{where((*pairs, *self.conditions))}"


@dataclass(frozen=True)
class Query:
    """A subquery, view or call. It gives rows, and a single value is the column `v` of one.

    `function` is one of AGGREGATES, CALLS or TESTS, or else `count(*)`, `rows`, or `latest` for
    the value in the row of the highest id.
    """

    alias: str
    function: str
    # The rows that it reads. A call reads none.
    rows: Literal | None = None
    # The column to aggregate, a call's arguments, or the two sides of IN.
    arguments: tuple[Term, ...] = ()
    stored: bool = False
    # Whether it is written in the expressions that use it, and not as a literal.
    inline: bool = False
    # If it is written as a pattern of a view: the view's name and conditions.
    view: str = ""
    hidden: tuple[Condition, ...] = ()

    def reads(self, row: Row, scope: Mapping[str, Row]) -> bool:
        if not self.rows or not self.rows.matches(row, scope):
            return False
        return all(condition.holds({self.rows.alias: row}) for condition in self.hidden)

    def results(self, rows: list[Row], scope: Mapping[str, Row]) -> list[Row]:
        """What it gives, if these are the rows that it reads."""
        if not self.rows:
            return [{"v": value} for value in self.call(scope)]
        if self.function == "rows":
            return [{c: v for c, v in row.items() if not c.startswith("_")} for row in rows]
        if self.function == "count(*)":
            return [{"v": len(rows)}]
        if self.function.endswith("EXISTS"):
            unmatchable = self.view and any(evaluate(t, scope) is None for _, t in self.rows.match)
            return [{}] * (bool(rows) == (self.function == "EXISTS") and not unmatchable)

        values = [evaluate(self.arguments[-1], {self.rows.alias: row}) for row in rows]
        if self.function == "latest":
            ranked = zip(rows, values, strict=True)
            last = max(ranked, key=lambda pair: (rank(pair[0]["id"]), rank(pair[1])), default=None)
            return [{"v": last[1] if last else None}]
        if self.function.endswith("IN"):
            comparison, quantifier = ("=", any) if self.function == "IN" else ("<>", all)
            tests = (Condition(self.arguments[0], comparison, v).holds(scope) for v in values)
            return [{}] * quantifier(tests)
        return [{"v": AGGREGATES[self.function][1]([v for v in values if v is not None])}]

    def call(self, scope: Mapping[str, Row]) -> list[Value]:
        values = [evaluate(term, scope) for term in self.arguments]
        if self.function == "unnest":
            return values
        first, last = values
        return [] if first is None or last is None else list(range(first, last + 1))

    def terms(self) -> list[Term]:
        return [*self.arguments, *(self.rows.terms() if self.rows else [])]

    def definition(self) -> str:
        """The statement that makes its view."""
        assert self.rows
        source = f"FROM {self.rows.table} {self.rows.alias}{where(self.hidden)}"
        return f"CREATE VIEW {self.view} AS SELECT * {source}"

    def expression(self) -> str:
        assert self.rows
        source, column = self.rows.source(), sql(self.arguments[-1]) if self.arguments else ""
        if self.function.endswith("EXISTS"):
            return f"{self.function} (SELECT {source})"
        if self.function.endswith("IN"):
            return f"{sql(self.arguments[0])} {self.function} (SELECT {column} {source})"
        if self.function == "rows":
            return f"(SELECT * {source})"
        if self.function == "latest":
            order = f"{self.rows.alias}.id DESC NULLS LAST, 1 DESC NULLS LAST"
            return f"(SELECT {column} {source} ORDER BY {order} LIMIT 1)"
        value = AGGREGATES[self.function][0] if self.function in AGGREGATES else self.function
        return f"(SELECT {value.format(column)} AS v {source})"

    def literal(self) -> str:
        prefix = "STORED " * self.stored
        if not self.rows:
            call = CALLS[self.function].format(", ".join(map(sql, self.arguments)))
            return f"{call} {self.alias}(v)"
        if self.view:
            pattern = replace(self.rows, table=self.view).pattern()
            return "NOT " * (self.function == "NOT EXISTS") + prefix + pattern
        return f"{prefix}{self.expression()} {self.alias}"


def rank(value: Value) -> float:
    return -math.inf if value is None else value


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
    # They see the positive literals. The negated ones, the conditions and the head see them.
    queries: tuple[Query, ...] = ()

    def literals(self) -> list[Literal]:
        return [*self.body, *(query.rows for query in self.queries if query.rows)]

    def literal(self, alias: str) -> Literal:
        return next(literal for literal in self.literals() if literal.alias == alias)

    def columns(self) -> set[tuple[str, str]]:
        """What the body reads, as pairs of alias and column."""
        terms = [term for c in self.conditions for term in (c.left, c.right)]
        terms += [term for literal in self.body for term in literal.terms()]
        terms += [term for query in self.queries for term in query.terms()]
        return {term for term in terms if isinstance(term, Column)}

    def admits(self, scope: Mapping[str, Row]) -> bool:
        """Whether these rows of its positive literals and queries make an instance."""
        keys = [term for literal in self.body if literal.negated for _, term in literal.match]
        known = all(evaluate(term, scope) is not None for term in keys)
        return known and all(condition.holds(scope) for condition in self.conditions)

    def violations(self, tables: Mapping[str, list[Row]]) -> Iterator[dict[str, Row]]:
        """In tables that are taken as they stand."""
        positive = [literal for literal in self.body if not literal.negated]
        negated = [literal for literal in self.body if literal.negated]
        for rows in product(*(tables[literal.table] for literal in positive)):
            outer = {literal.alias: row for literal, row in zip(positive, rows, strict=True)}
            if not all(literal.matches(outer[literal.alias], outer) for literal in positive):
                continue

            results = []
            for query in self.queries:
                read = tables[query.rows.table] if query.rows else []
                results.append(query.results([r for r in read if query.reads(r, outer)], outer))
            for given in product(*results):
                scope = outer | {q.alias: row for q, row in zip(self.queries, given, strict=True)}
                blocked = (n.matches(row, scope) for n in negated for row in tables[n.table])
                if self.admits(scope) and not any(blocked):
                    yield scope

    def __str__(self) -> str:
        if self.revision:
            named = {action.alias for action in self.head}
            facts: dict[bool, list[str]] = {True: [], False: []}
            for lit in self.body:
                in_head = lit.alias in named
                facts[in_head].append(("IN " if lit.negated == in_head else "OUT ") + lit.pattern())
            text = " | ".join(facts[True]) + " <- " + ", ".join(facts[False])
            return f"{self.name}: {text}{where(self.conditions)}"

        body = [literal.pattern() for literal in self.body if not literal.negated]
        body += [query.literal() for query in self.queries if not query.inline]
        body += [f"NOT {literal.pattern()}" for literal in self.body if literal.negated]
        inline = [query for query in self.queries if query.inline]
        tests = [
            *map(str, self.conditions),
            *(q.expression() for q in inline if q.function in TESTS),
        ]
        head = " => " + " | ".join(map(str, self.head)) if self.head else ""

        text = f"{self.name}: {', '.join(body)}{' WHERE ' * bool(tests)}{' AND '.join(tests)}{head}"
        for query in inline:
            text = text.replace(f"{query.alias}.v", query.expression())
        return text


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
    # The first of these pairs of table and column that an update sets prices it: this number
    # plus the square of the new value.
    update_costs: dict[tuple[str, str], int] = field(default_factory=dict)

    def script(self) -> str:
        """The statements that make the tables and the rule set `s`."""
        rules = [str(rule) for rule in self.rules] + [
            f"COST {op.upper()} {table} = {base} + coalesce({column}, 0)"
            for (op, table), (base, column) in self.costs.items()
        ]
        rules += [
            f"COST UPDATE {table}({column}) = {base} + coalesce(new.{column} * new.{column}, 0)"
            for (table, column), base in self.update_costs.items()
        ]

        statements = [statement for table in self.tables.values() for statement in table.create()]
        statements += [statement for table in self.tables.values() for statement in table.link()]
        statements += [q.definition() for rule in self.rules for q in rule.queries if q.view]
        statements.append("SELECT aic_define('s', $$\n  " + ";\n  ".join(rules) + " $$)")
        return ";\n".join(statements) + ";"

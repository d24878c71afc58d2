"""The oracle: grounds rules in full, and tries sets of changes against the paper's definitions.

It follows the rule language's documentation and shares nothing with the extension. A set of
changes is a bit mask over `Grounding.changes`.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations, product
from math import prod
from operator import or_
from typing import NamedTuple

from naive_rules import (
    Action,
    Column,
    Condition,
    Literal,
    Problem,
    Query,
    Row,
    Rule,
    Table,
    Term,
    Value,
    evaluate,
)

MINIMAL = ("normalized", "justified", "founded", "minimal")
WEAK = ("justified_weak", "founded_weak", "weak")
Values = tuple[tuple[str, Value], ...]


class TooLarge(Exception):
    """Brute force would take too long."""


class Change(NamedTuple):
    op: str
    table: str
    # The place of a stored row, or -1 in an insertion.
    row: int
    values: Values = ()


class Version(NamedTuple):
    """A row as it is once all changes of `needs` are made and none of `excludes`."""

    row: int
    values: Row
    needs: int
    excludes: int

    def exists(self, changes: int) -> bool:
        return changes & (self.needs | self.excludes) == self.needs


@dataclass
class Reading:
    """That a query gives a certain row."""

    query: Query
    scope: dict[str, Row]
    # The versions that the query reads, where they exist.
    members: list[Version]
    row: Row
    # The sets of changes to the members under which it does.
    witnesses: list[int] = field(default_factory=list)

    def count(self, changes: int) -> int:
        rows = [version.values for version in self.members if version.exists(changes)]
        return self.query.results(rows, self.scope).count(self.row)


class Case(NamedTuple):
    """One way to violate an instance: all of `present` exist, none of `absent`, and so it reads."""

    present: tuple[Version, ...]
    absent: tuple[Version, ...]
    readings: tuple[Reading, ...]
    proposes: int

    def holds(self, positive: int, negated: int, inner: int) -> bool:
        """Positive literals, negated ones and queries each see a set of changes of their own."""
        return (
            all(version.exists(positive) for version in self.present)
            and not any(version.exists(negated) for version in self.absent)
            and all(reading.count(inner) for reading in self.readings)
        )

    def queried(self) -> int:
        """The changes that its queries could see."""
        return union(v.needs | v.excludes for reading in self.readings for v in reading.members)

    def mentions(self) -> int:
        return union(v.needs | v.excludes for v in self.present + self.absent) | self.queried()


@dataclass
class Instance:
    rule: str
    does: int
    keeps: int
    cases: list[Case] = field(default_factory=list)

    def holds(self, positive: int, negated: int, inner: int) -> bool:
        return any(case.holds(positive, negated, inner) for case in self.cases)


def bits(mask: int) -> Iterator[int]:
    while mask:
        yield mask & -mask
        mask &= mask - 1


def subsets(mask: int) -> Iterator[int]:
    subset = mask
    while subset:
        yield subset
        subset = (subset - 1) & mask
    yield 0


def union(masks: Iterator[int]) -> int:
    return reduce(or_, masks, 0)


def native_rules(table: Table) -> Iterator[Rule]:
    """A table's constraints as rules. `_row` tells rows apart, and `_a` is the stored `a`."""
    name, child = table.name, Literal(table.name, "c")
    for column in table.unique + ["id"] * table.keyed:
        other = Literal(name, "d", ((column, Column("c", column)),))
        distinct = Condition(Column("c", "_row"), "<", Column("d", "_row"))
        yield Rule(f"{name} unique {column}", (child, other), (distinct,))
    for column, value in table.forbidden:
        yield Rule(f"{name} check {column}", (Literal(name, "c", ((column, value),)),))
    if table.keyed:
        null = Condition(Column("c", "id"), "IS NOT DISTINCT FROM", None)
        yield Rule(f"{name} not null", (child,), (null,))
    for key in table.foreign_keys:
        label, reference = f"{name} references {key.column}", Column("c", key.column)
        yield Rule(label, (child, Literal(key.parent, "p", ((key.key, reference),), negated=True)))
        had = (("_" + key.key, reference), ("_" + key.key, Column("c", "_" + key.column)))
        moved = Condition(Column("p", key.key), "IS DISTINCT FROM", reference)
        for action, parent in [
            (key.on_delete, Literal(key.parent, "p", had, deleted=True)),
            (key.on_update, Literal(key.parent, "p", had, (moved,))),
        ]:
            new: dict[str, Term] = {
                "CASCADE": Column("p", key.key),
                "SET NULL": None,
                "SET DEFAULT": table.defaults.get(key.column),
            }
            head: tuple[Action, ...] = ()
            if action == "CASCADE" and parent.deleted:
                head = (Action("delete", "c"),)
            elif action in new:
                head = (Action("update", "c", ((key.column, new[action]),)),)
            if action != "NO ACTION":
                yield Rule(f"{label} {parent.deleted}", (child, parent), head=head)


class Grounding:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.tables = problem, problem.tables
        self.rules = problem.rules + [r for t in self.tables.values() for r in native_rules(t)]
        self.updated = {
            rule.literal(action.alias).table
            for rule in self.rules
            for action in rule.head
            if action.op == "update"
        }
        self.relevant: set[tuple[str, str]] = set()
        for rule in problem.rules:
            columns = rule.columns()
            for action in rule.head:
                columns |= {(action.alias, column) for column, _ in action.values}
                columns |= {term for _, term in action.values if isinstance(term, Column)}
            tables = {literal.alias: literal.table for literal in rule.literals()}
            self.relevant |= {(tables[alias], c) for alias, c in columns if alias in tables}
        self.changes: dict[Change, int] = {}
        for table in self.tables.values():
            for row in range(len(table.rows)):
                self.atom(Change("delete", table.name, row))
        for rule in problem.rules:
            for literal in (lit for lit in rule.body if lit.negated and not lit.stored):
                own = next((a.values for a in rule.head if a.alias == literal.alias), ())
                terms = [term for _, term in literal.match + own]
                terms += [condition.right for condition in literal.conditions]
                if not any(isinstance(term, Column) for term in terms):
                    self.propose(literal, own, {})
        known = -1
        while known < len(self.changes):
            known = len(self.changes)
            self.versions = {name: list(self.versions_of(t)) for name, t in self.tables.items()}
            self.instances = [i for rule in self.rules for i in self.ground(rule)]

    def atom(self, change: Change) -> int:
        if len(self.changes) > 30:
            raise TooLarge
        return self.changes.setdefault(change, 1 << len(self.changes))

    def mask(self, op: str) -> int:
        return union(bit for change, bit in self.changes.items() if change.op == op)

    def listed(self, changes: int) -> list[Change]:
        return [change for change, bit in self.changes.items() if bit & changes]

    def versions_of(self, table: Table) -> Iterator[Version]:
        own = {c: bit for c, bit in self.changes.items() if c.table == table.name}
        for row, stored in enumerate(table.rows):
            hidden = {"_row": row} | {"_" + column: value for column, value in stored.items()}
            touching = union(bit for change, bit in own.items() if change.row == row)
            updates = [c for c in own if c.row == row and c.op == "update"]
            for size in range(len(table.columns) + 1):
                for chosen in combinations(updates, size):
                    cells = [cell for update in chosen for cell in update.values]
                    if len(dict(cells)) == len(cells):
                        needs = union(own[update] for update in chosen)
                        yield Version(row, stored | hidden | dict(cells), needs, touching & ~needs)
        for change, bit in own.items():
            if change.op == "insert":
                blank: Row = {"_" + column: None for column in table.columns}
                yield Version(-bit, dict(change.values) | blank | {"_row": -bit}, bit, 0)

    def propose(
        self, literal: Literal, own: tuple[tuple[str, Term], ...], scope: dict[str, Row]
    ) -> tuple[int, int]:
        """The insertion that a negated literal proposes, or the deletions that would undo it."""
        table = self.tables[literal.table]
        row = {column: table.defaults.get(column) for column in table.columns}
        row |= {column: evaluate(term, scope) for column, term in literal.match + own}
        if not literal.matches(row, scope):
            return 0, 0
        if table.name not in self.updated:
            columns = [column for name, column in self.relevant if name == table.name]
            same = union(
                self.changes[Change("delete", table.name, place)]
                for place, stored in enumerate(table.rows)
                if all(stored[column] == row[column] for column in columns)
            )
            if same:
                return 0, same
        if table.keyed and row["id"] is None:
            return 0, 0
        return self.atom(Change("insert", table.name, -1, tuple(row.items()))), 0

    def candidates(self, literal: Literal, *, stored: bool = False) -> list[Version]:
        versions = self.versions[literal.table]
        if not (literal.deleted or literal.stored or stored):
            return versions
        return [version._replace(excludes=0) for version in versions if not version.needs]

    def states(self, table: str, members: list[Version]) -> Iterator[int]:
        """Each way to change the rows of these versions, or to leave them alone."""
        choices = []
        for row in {version.row for version in members if version.needs | version.excludes}:
            absent = self.changes[Change("delete", table, row)] if row >= 0 else 0
            choices.append([absent, *(v.needs for v in self.versions[table] if v.row == row)])
        if prod(map(len, choices)) > 300:
            raise TooLarge
        return (union(iter(state)) for state in product(*choices))

    def readings(self, query: Query, chosen: dict[str, Version]) -> list[Reading]:
        """Each row that the query can give while the chosen versions exist."""
        scope = {alias: version.values for alias, version in chosen.items()}
        versions = self.candidates(query.rows, stored=query.stored) if query.rows else []
        members = [version for version in versions if query.reads(version.values, scope)]
        seen = union(version.needs | version.excludes for version in members)

        found: dict[Values, Reading] = {}
        for state in self.states(query.rows.table if query.rows else "", members):
            if not all(
                version.exists(state | version.needs & ~seen) for version in chosen.values()
            ):
                continue
            for row in query.results([v.values for v in members if v.exists(state)], scope):
                reading = found.setdefault(tuple(row.items()), Reading(query, scope, members, row))
                reading.witnesses.append(state)
        return list(found.values())

    def joins(self, rule: Rule) -> Iterator[tuple[dict[str, Version], tuple[Reading, ...]]]:
        """Each way to give the positive literals matching versions, and the queries rows."""
        positive = [literal for literal in rule.body if not literal.negated]
        for present in product(*map(self.candidates, positive)):
            chosen = {lit.alias: version for lit, version in zip(positive, present, strict=True)}
            scope = {alias: version.values for alias, version in chosen.items()}
            clash = union(v.needs for v in present) & union(v.excludes for v in present)
            if not clash and all(lit.matches(scope[lit.alias], scope) for lit in positive):
                for readings in product(*(self.readings(query, chosen) for query in rule.queries)):
                    yield chosen, readings

    def ground(self, rule: Rule) -> list[Instance]:
        positive = [literal for literal in rule.body if not literal.negated]
        negated = [literal for literal in rule.body if literal.negated]
        instances: dict[object, Instance] = {}
        for chosen, readings in self.joins(rule):
            present = tuple(chosen.values())
            scope = {alias: version.values for alias, version in chosen.items()}
            scope |= {reading.query.alias: reading.row for reading in readings}
            if not rule.admits(scope):
                continue
            blocking = {
                lit.alias: [v for v in self.candidates(lit) if lit.matches(v.values, scope)]
                for lit in negated
            }
            if any(blocking[literal.alias] for literal in negated if literal.stored):
                continue
            for literal in (literal for literal in positive if literal.deleted):
                parent = chosen[literal.alias]
                deletion = self.changes[Change("delete", literal.table, parent.row)]
                blocking[literal.alias] = [parent._replace(excludes=deletion)]
            named = {action.alias for action in rule.head}
            offers = [self.offer(rule, action, chosen, scope) for action in rule.head]
            does, keeps = union(d for d, _ in offers), union(k for _, k in offers)
            proposes = does | union(
                self.propose(literal, (), scope)[0]
                for literal in negated
                if literal.alias not in named and not literal.stored and rule in self.problem.rules
            )
            if rule.revision:
                inside = [v for alias, v in chosen.items() if alias not in named]
                outside = [v for alias, vs in blocking.items() if alias not in named for v in vs]
                deletions = self.mask("delete")
                does &= ~union(v.excludes & deletions for v in inside)
                keeps &= ~union(v.needs for v in inside)
                does &= ~union(v.needs for v in outside)
                keeps &= ~union(v.excludes & deletions for v in outside)
            identity = (tuple(version.row for version in present), does, keeps)
            instance = instances.setdefault(identity, Instance(rule.name, does, keeps))
            absent = tuple(version for versions in blocking.values() for version in versions)
            instance.cases.append(Case(present, absent, readings, proposes))
        return list(instances.values())

    def offer(
        self, rule: Rule, action: Action, chosen: dict[str, Version], scope: dict[str, Row]
    ) -> tuple[int, int]:
        """What an action does, and what it asks to leave undone."""
        literal = rule.literal(action.alias)
        if action.op == "insert":
            return self.propose(literal, action.values, scope)
        version = chosen[action.alias]
        if version.row < 0:
            return 0, version.needs if action.op == "delete" else 0
        if action.op == "delete":
            return self.changes[Change("delete", literal.table, version.row)], 0
        cells = {column: evaluate(term, scope) for column, term in action.values}
        written = {column for change in self.listed(version.needs) for column, _ in change.values}
        if cells.items() <= version.values.items() or written & cells.keys():
            return 0, 0
        values = tuple(sorted(cells.items()))
        return self.atom(Change("update", literal.table, version.row, values)), 0

    @cached_property
    def clashes(self) -> dict[int, int]:
        """For each change, those that cannot be made with it."""
        return {
            bit: union(
                other_bit
                for other, other_bit in self.changes.items()
                if other != change
                and change.op != "insert"
                and (other.table, other.row) == (change.table, change.row)
                and (
                    "delete" in (change.op, other.op)
                    or dict(change.values).keys() & dict(other.values).keys()
                )
            )
            for change, bit in self.changes.items()
        }

    def violations(self) -> Counter[str]:
        """The rows of each rule's join."""
        rows = Counter[str]()
        for instance in self.instances:
            for case in (case for case in instance.cases if case.holds(0, 0, 0)):
                rows[instance.rule] += prod(reading.count(0) for reading in case.readings)
        return rows

    def violated(self, changes: int) -> Instance | None:
        return next((i for i in self.instances if i.holds(changes, changes, changes)), None)

    def weak(self, changes: int) -> bool:
        clash = any(self.clashes[bit] & changes for bit in bits(changes))
        return not clash and not self.violated(changes)

    @cached_property
    def minimal(self) -> list[int]:
        """Any weak repair above a set of changes adds one that a violated instance mentions."""
        found: list[int] = []
        level, work = {0}, 0
        while level:
            following = set()
            work += len(level)
            if work > 4000:
                raise TooLarge
            for changes in sorted(level):
                if any(smaller & changes == smaller for smaller in found):
                    continue
                instance = self.violated(changes)
                if instance is None:
                    found.append(changes)
                    continue
                for bit in bits(union(case.mentions() for case in instance.cases) & ~changes):
                    if not self.clashes[bit] & changes:
                        following.add(changes | bit)
            level = following
        return found

    @cached_property
    def kinds(self) -> tuple[int, int]:
        return self.mask("delete"), self.mask("insert")

    def fires(self, instance: Instance, does: int, keeps: int, changes: int) -> bool:
        """Whether the non-updatable literals hold, for an instance with this head."""
        deletions, insertions = self.kinds
        positive = changes & ~(does & ~insertions) | keeps & insertions
        negated = changes & ~(does & ~deletions) | keeps & deletions
        return instance.holds(positive, negated, changes & ~does | keeps)

    def founded(self, changes: int) -> bool:
        supported = union(
            i.does & changes
            for i in self.instances
            if (i.does & changes).bit_count() == 1
            and i.keeps & changes == i.keeps
            and self.fires(i, i.does, i.keeps, changes)
        )
        return supported == changes

    def justified(self, changes: int, *, normalized: bool) -> bool:
        """No proper subset, with the actions of no effect, is closed under the rules."""
        if normalized:
            heads = [(i, bit, 0) for i in self.instances for bit in bits(i.does)]
        else:
            heads = [(i, i.does, i.keeps) for i in self.instances if not i.keeps & ~changes]
        heads = [head for head in heads if self.fires(*head, changes)]

        def closed(part: int) -> bool:
            # A body follows from `part` if it holds whichever of the other changes are made.
            return all(
                does & part
                or not all(self.fires(i, does, keeps, part | x) for x in subsets(changes & ~part))
                for i, does, keeps in heads
            )

        return not any(closed(part) for part in subsets(changes) if part != changes)

    def holds(self, semantics: str, changes: int) -> bool:
        if not (changes in self.minimal if semantics in MINIMAL else self.weak(changes)):
            return False
        if semantics.startswith("founded"):
            return self.founded(changes)
        if semantics in ("minimal", "weak"):
            return True
        return self.justified(changes, normalized=semantics == "normalized")

    def repairs(self, semantics: str) -> list[int]:
        everything = (1 << len(self.changes)) - 1
        in_reach = (changes for changes in self.minimal if not changes & ~self.reach)
        candidates = in_reach if semantics in MINIMAL else subsets(everything)
        return [changes for changes in candidates if self.holds(semantics, changes)]

    @cached_property
    def reach(self) -> int:
        """The changes that violations lead to. An insertion must also be proposed on the way."""
        cases = [case for instance in self.instances for case in instance.cases]
        usable, updates = self.mask("delete"), self.mask("update")
        reached, before = 0, None
        while before != (reached, usable):
            before = reached, usable
            for case in cases:
                if not union(v.needs for v in case.present) & ~usable:
                    usable |= case.proposes & updates
                if (
                    all(v.needs & reached == v.needs for v in case.present)
                    and all(v.needs or v.excludes & reached for v in case.absent)
                    and all(any(not w & ~reached for w in r.witnesses) for r in case.readings)
                ):
                    usable |= case.proposes
                    reached |= usable & union(v.excludes for v in case.present)
                    reached |= usable & union(v.needs for v in case.absent)
                    reached |= usable & case.queried()
        return reached

    def cost(self, changes: int) -> int:
        return sum(map(self.price, self.listed(changes)))

    def price(self, change: Change) -> int:
        values = dict(change.values)
        for (table, column), base in self.problem.update_costs.items():
            if change.op == "update" and change.table == table and column in values:
                return base + (values[column] or 0) ** 2

        base, column = self.problem.costs.get((change.op, change.table), (1, ""))
        row = values if change.op == "insert" else self.tables[change.table].rows[change.row]
        return base + (row.get(column) or 0)

    def broken_after(self, changes: int) -> bool:
        """Whether a rule is violated once the changed tables are the stored ones."""
        tables = {
            name: [version.values for version in versions if version.exists(changes)]
            for name, versions in self.versions.items()
        }
        return any(True for rule in self.problem.rules for _ in rule.violations(tables))

    def rows_after(self, name: str, changes: int) -> list[tuple[Value, ...]]:
        columns = self.tables[name].columns
        versions = [version for version in self.versions[name] if version.exists(changes)]
        return [tuple(version.values[column] for column in columns) for version in versions]

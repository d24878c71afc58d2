"""MERGE and DELETE INTO on random tables, against what their definitions say."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from random import Random
from typing import NamedTuple

import pytest

from naive import MINIMAL, Grounding, TooLarge
from naive_problems import KEY_ACTIONS, Generator
from naive_rules import Row, Value, sql
from repairing import define
from servers import Connection, seeds

Tables = dict[str, list[Row]]
# A table, an id, and the row that takes that one's place.
Merges = dict[tuple[str, Value], Value]


class Key(NamedTuple):
    table: str
    parent: str
    # Whether (up, tag) is unique. `up` is the reference.
    unique: bool


def outcomes(keys: list[Key], tables: Tables, merges: Merges) -> Iterator[Merges]:
    """Each way to go on down from these merges. A table's key comes after its parent's."""
    if not keys:
        yield merges
        return

    key, colliding = keys[0], defaultdict(list)
    for row in tables[key.table]:
        if key.unique and None not in (row["up"], row["tag"]):
            colliding[merges.get((key.parent, row["up"]), row["up"]), row["tag"]].append(row)

    choices = []
    for (up, _), rows in colliding.items():
        # Only a row that moves is merged into another.
        keepers = [row for row in rows if row["up"] == up] or rows
        choices.append([merged_into(key.table, keeper, rows) for keeper in keepers])
    for chosen in product(*choices):
        yield from outcomes(keys[1:], tables, merges | dict(chain(*chosen)))


def merged_into(table: str, keeper: Row, rows: list[Row]) -> list[tuple[tuple[str, Value], Value]]:
    return [((table, row["id"]), keeper["id"]) for row in rows if row is not keeper]


def result(keys: list[Key], tables: Tables, merges: Merges) -> tuple[int, list[tuple[Value, ...]]]:
    """The cost of these merges, and the rows that they leave, table after table."""
    parents, cost = {key.table: key.parent for key in keys}, len(merges)
    left: list[tuple[Value, ...]] = []
    for table, rows in tables.items():
        for row in (row for row in rows if (table, row["id"]) not in merges):
            up = merges.get((parents[table], row["up"]), row["up"])
            cost += up != row["up"]
            left.append((row["id"], up, row["tag"]))
    return cost, left


def random_tables(random: Random) -> tuple[list[Key], Tables]:
    keys = [Key("people", "people", unique=False)]
    for table in ["follows", "likes", "orders"][: random.randint(1, 3)]:
        keys.append(Key(table, random.choice(keys).table, unique=random.random() < 0.7))

    tables: Tables = {"people": []}
    for key in keys:
        ids = range(1, random.randint(3, 5) + 1)
        ups = [*(ids if key.table == key.parent else (r["id"] for r in tables[key.parent])), None]
        rows = tables[key.table] = []
        for number in ids:
            up, tag = random.choice(ups), random.choice([1, 1, 1, 1, 2, None])
            taken = any((row["up"], row["tag"]) == (up, tag) for row in rows)
            rows.append({"id": number, "up": up, "tag": None if key.unique and taken else tag})
    return keys, tables


def script(random: Random, keys: list[Key], tables: Tables) -> str:
    statements = []
    for key in keys:
        unique = ", UNIQUE (up, tag)" * key.unique
        rows = (f"({', '.join(map(sql, row.values()))})" for row in tables[key.table])
        action = f"ON DELETE {random.choice(KEY_ACTIONS)}" + random.choice(["", "", " NOT VALID"])
        statements += [
            f"CREATE TABLE {key.table} (id int PRIMARY KEY, up int, tag int{unique})",
            f"INSERT INTO {key.table} VALUES {', '.join(rows)}",
            f"ALTER TABLE {key.table} ADD FOREIGN KEY (up) REFERENCES {key.parent} {action}",
        ]
    return ";\n".join(statements)


def contents(db: Connection, tables: Tables) -> list[tuple[Value, ...]]:
    return [row for table in tables for row in db.rows(f"TABLE {table} ORDER BY id")]


@pytest.mark.parametrize("head", ["MERGE b INTO a", "MERGE a INTO b | MERGE b INTO a"])
@pytest.mark.parametrize("seed", seeds(15))
def test_merges(shared: Connection, head: str, seed: int) -> None:
    random = Random(seed)
    keys, tables = random_tables(random)
    setup = script(random, keys, tables)
    rule = f"people a, people(tag = a.tag) b WHERE a.id < b.id => {head}"
    print(f"{setup};\nSELECT aic_define('s', '{rule}');")

    choices = []
    for tag in (1, 2):
        if group := [row for row in tables["people"] if row["tag"] == tag]:
            keepers = group if "|" in head else group[:1]
            choices.append([merged_into("people", keeper, group) for keeper in keepers])
    wanted = [
        result(keys, tables, merges)
        for chosen in product(*choices)
        for merges in outcomes(keys, tables, dict(chain(*chosen)))
    ]

    with shared.transaction(force_rollback=True):
        shared.execute(setup)
        define(shared, rule)
        before, found = contents(shared, tables), []
        for repair in shared.column("SELECT aic_repairs('s', max_repairs => NULL)::text"):
            [(cost, entry)] = shared.rows("SELECT cost, log_id FROM aic_apply(%s::jsonb)", repair)
            found.append((cost, contents(shared, tables)))
            if cost:
                shared.execute("SELECT aic_undo(%s)", [entry])
            assert contents(shared, tables) == before, "undone"
        assert sorted(map(str, found)) == sorted(map(str, wanted))
        assert shared.value("SELECT aic_count_repairs('s')") == len(wanted)


def deletes_from_t(seed: int) -> Grounding:
    """A problem without insertions, in which some repair deletes a row of `t`."""
    attempt = 0
    while True:
        attempt += 1
        problem = Generator(
            ("plain", "groups", "updates")[seed % 3], seed * 1000 + attempt
        ).problem()
        if "t" not in problem.tables or any(t.foreign_keys for t in problem.tables.values()):
            continue
        rules = [
            replace(r, head=tuple(a for a in r.head if a.op != "insert")) for r in problem.rules
        ]
        try:
            oracle = Grounding(replace(problem, rules=rules))
            changes = [c for repair in oracle.repairs("justified") for c in oracle.listed(repair)]
        except TooLarge:
            continue
        if len(changes) < 60 and any((c.op, c.table) == ("delete", "t") for c in changes):
            return oracle


@pytest.mark.parametrize("seed", seeds(15))
def test_an_archive_adds_the_deleted_rows_and_nothing_else(shared: Connection, seed: int) -> None:
    oracle = deletes_from_t(seed)
    problem, table = oracle.problem, oracle.tables["t"]

    setup = "CREATE TABLE old (b numeric, why text DEFAULT 'gone', a numeric, id numeric);\n"
    setup += problem.script()
    for rule in problem.rules:
        text = str(rule)
        for alias in {literal.alias for literal in rule.body if literal.table == "t"}:
            text = text.replace(f"DELETE {alias}", f"DELETE {alias} INTO old")
        setup = setup.replace(str(rule), text)
    print(setup)

    def outcome(cost: int, left: list[tuple[Value, ...]], old: list[tuple[Value, ...]]) -> object:
        return cost, frozenset(Counter(left).items()), frozenset(Counter(old).items())

    with shared.transaction(force_rollback=True):
        shared.execute(setup)
        for semantics in MINIMAL[:3]:
            wanted, found = Counter[object](), Counter[object]()
            for changes in oracle.repairs(semantics):
                gone = [c.row for c in oracle.listed(changes) if (c.op, c.table) == ("delete", "t")]
                old = [tuple(table.rows[row].values()) for row in gone]
                left = oracle.rows_after("t", changes)
                wanted[outcome(oracle.cost(changes) + len(old), left, old)] += 1

            for repair in shared.column("SELECT aic_repairs('s', %s, NULL)::text", semantics):
                with shared.transaction(force_rollback=True):
                    cost = shared.value("SELECT cost FROM aic_apply(%s::jsonb)", repair)
                    old = shared.rows("SELECT id, a, b FROM old WHERE why = 'gone'")
                    found[outcome(cost, shared.rows("TABLE t"), old)] += 1
            assert found == wanted, semantics

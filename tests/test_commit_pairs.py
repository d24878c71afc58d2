"""Two writes that are harmless alone and break a rule together must not both commit.

Random writes seldom form such a pair, so the pairs are sought first, in plain SQL: take tables
that violate a random rule, and two changes that each mend them. Undoing those is the pair.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import pytest
from psycopg.errors import IntegrityError, LockNotAvailable, SerializationFailure
from psycopg.types.json import Jsonb

from servers import Connection, Database, seeds
from shapes import TABLES, Shape, Shapes

Key = tuple[str, int]
Values = tuple[int | None, int | None]
# Each row's x and y, by its table and id.
State = dict[Key, Values]

KEYS = [(table, number) for table in TABLES for number in range(3)]
RULES = 10
PAIRS = 6
CHECK = "SET CONSTRAINTS ALL IMMEDIATE"


class Pair(NamedTuple):
    before: State
    after: State
    keys: tuple[Key, Key]


def violated(db: Connection, shape: Shape, states: list[State]) -> list[bool]:
    tables = ", ".join(
        f"""{table} AS (SELECT * FROM jsonb_to_recordset(state) r(t text, id int, x int, y int)
                        WHERE t = '{table}')"""
        for table in TABLES
    )
    rows = [
        [{"t": t, "id": number, "x": x, "y": y} for (t, number), (x, y) in state.items()]
        for state in states
    ]
    query = f"WITH {tables} {shape.violations}".replace("%", "%%")
    return db.column(f"SELECT EXISTS ({query}) FROM jsonb_array_elements(%s) state", Jsonb(rows))


def changed(state: State, *changes: tuple[Key, Values | None]) -> State:
    return {key: values for key, values in (state | dict(changes)).items() if values}


def values(random: Shapes) -> Values:
    x, y = random.choices([0, 1, 2, None], [4, 4, 4, 1], k=2)
    return x, y


def pairs_ending_in(db: Connection, random: Shapes, shape: Shape, after: State) -> list[Pair]:
    changes: list[tuple[Key, Values | None]] = [(key, None) for key in after]
    changes += [(key, values(random)) for key in KEYS * 3]
    for key, (x, y) in after.items():
        new_x, new_y = values(random)
        changes += [(key, (new_x, y)), (key, (x, new_y))]

    still = violated(db, shape, [changed(after, change) for change in changes])
    mends = [change for change, broken in zip(changes, still, strict=True) if not broken]
    twos = [(one, other) for one, other in combinations(mends, 2) if one[0] != other[0]]
    twos = random.sample(twos, min(len(twos), 3))
    found = [Pair(changed(after, one, other), after, (one[0], other[0])) for one, other in twos]

    unfit = violated(db, shape, [pair.before for pair in found])
    return [pair for pair, broken in zip(found, unfit, strict=True) if not broken]


def pairs(db: Connection, random: Shapes, shape: Shape) -> Iterator[Pair]:
    states = [
        {key: values(random) for key in random.sample(KEYS, random.randint(2, 6))}
        for _ in range(80)
    ]
    broken = [s for s, bad in zip(states, violated(db, shape, states), strict=True) if bad]
    for after in broken[:PAIRS]:
        yield from pairs_ending_in(db, random, shape, after)[:2]


def write(key: Key, before: State, after: State) -> str:
    table, number = key
    if key not in after:
        return f"DELETE FROM {table} WHERE id = {number}"
    x, y = ("NULL" if value is None else value for value in after[key])
    if key not in before:
        return f"INSERT INTO {table} VALUES ({number}, {x}, {y})"
    return f"UPDATE {table} SET x = {x}, y = {y} WHERE id = {number}"


def race(random: Shapes, pair: Pair) -> list[tuple[int, str]]:
    """The steps of two sessions. The first one's never have a reason to fail."""
    first, second = (write(key, pair.before, pair.after) for key in random.sample(pair.keys, 2))
    level = random.choice(["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
    start = f"BEGIN ISOLATION LEVEL {level}; {second}"

    # The second is checked while the first is open, or in a snapshot from before its commit.
    if random.chance(0.6):
        return [
            (0, f"BEGIN; {first}; {CHECK}"),
            (1, f"{start}; {CHECK}"),
            (0, "COMMIT"),
            (1, "COMMIT"),
        ]
    return [(1, start), (0, first), (1, "COMMIT")]


def run(sessions: list[Connection], steps: list[tuple[int, str]]) -> None:
    for number, sql in steps:
        if number == 0:
            sessions[0].execute(sql)
            continue
        with suppress(IntegrityError, LockNotAvailable, SerializationFailure):
            sessions[1].execute(sql)


@pytest.mark.parametrize("subqueries", [False, True])
@pytest.mark.parametrize("seed", seeds(10))
def test_at_most_one_of_a_pair_commits(
    db: Connection, database: Database, subqueries: bool, seed: int
) -> None:
    random, tried = Shapes(seed, subqueries=subqueries), 0
    schema = random.schema()
    db.execute(f"SET jit = off; {schema}")
    sessions = [database.connect(), database.connect(options="-c lock_timeout=2")]

    for _ in range(RULES):
        shape = random.shape()
        db.execute("SELECT aic_drop('s', true); DELETE FROM a; DELETE FROM b; DELETE FROM c")
        db.enforce("s", shape.rule, "reject", validate=random.chance(0.5))

        for pair in pairs(db, random, shape):
            fill = [f"DELETE FROM {table}" for table in TABLES]
            fill += [write(key, {}, pair.before) for key in pair.before]
            db.execute("; ".join(fill))

            steps = race(random, pair)
            run(sessions, steps)
            story = [schema, shape.rule, *fill, *(f"{number}: {sql}" for number, sql in steps)]
            assert db.rows(shape.violations) == [], "\n".join(story)
            tried += 1

    assert tried >= RULES

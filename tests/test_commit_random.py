"""Enforcement under seeded random rules and transactions."""

from collections import Counter
from random import Random

import psycopg
import pytest
from psycopg.errors import LockNotAvailable, ProgramLimitExceeded, SerializationFailure

from servers import Connection, Database, seeds
from shapes import TABLES, Shapes, text

SEEDS = seeds(8)
CHECK = "SET CONSTRAINTS ALL IMMEDIATE"
RULES = [
    "b, NOT a(id = b.x) => DELETE b",
    "b, NOT a(id = b.x) => INSERT a | DELETE b",
    "b, NOT a(id = b.y) => UPDATE b SET y = NULL",
    "c, NOT b(id = c.x) => DELETE c",
    "c, NOT b(x = c.x, y = c.y) => DELETE c",
    "c, NOT a(x = c.y WHERE y > 0) => DELETE c",
    "c, NOT a(id = c.x), NOT b(id = c.x) => DELETE c | INSERT b",
    "a p, NOT a(id = p.x) q => DELETE p",
    "a p, NOT a(id = p.y) q => UPDATE p SET y = p.id",
    "a p, a(id = p.x) q WHERE q.y = 0 AND p.y <> 0 => UPDATE p SET y = 0",
    "a p, a(x = p.x) q WHERE p.id < q.id => DELETE q",
    "b p, b(y = p.y) q WHERE p.x <> q.x => DELETE p | DELETE q",
    "b p, NOT b(x = p.y, y = p.x) q => DELETE p",
    "c p, NOT c(x = p.y, y = p.x) q => INSERT q(id = 10 + 5 * p.x + p.y)",
    "a, b(x = a.id), c(x = b.id) WHERE a.y = c.y => DELETE c | DELETE a",
    "a, b WHERE a.x > b.y + 2 => DELETE b",
    "a, c WHERE a.x + 1 = c.y AND a.y IS NULL => UPDATE a SET y = 1",
    "a, NOT b(WHERE b.id > a.y) WHERE a.y = 3 => DELETE a",
    "a, NOT c(x = a.id % 2) WHERE a.x = 1 => DELETE a",
    "c WHERE c.x = c.y => UPDATE c SET y = NULL | DELETE c",
    "b WHERE b.x = 4 AND b.y > 2",
    "b, NOT a(y = 2) WHERE b.y = 1 => DELETE b",
    "IN a(id = b.y) <- IN b WHERE b.x = 0",
]
EXTRAS = [
    "CREATE INDEX ON {table} (x)",
    "CREATE INDEX ON {table} (y, x)",
    "ALTER TABLE {table} ALTER x TYPE bigint",
    "ALTER TABLE {table} ALTER y SET DEFAULT 1",
    "ALTER TABLE c ADD FOREIGN KEY (y) REFERENCES a ON DELETE CASCADE ON UPDATE CASCADE",
    "ALTER TABLE b ADD FOREIGN KEY (x) REFERENCES a ON DELETE SET NULL ON UPDATE SET NULL",
]


def tables(random: Random) -> str:
    statements = []
    for table in "abc":
        create = f"CREATE TABLE {table} (id int PRIMARY KEY, x int, y int)"
        if random.random() < 0.25:
            statements += [
                f"{create} PARTITION BY RANGE (id)",
                f"CREATE TABLE {table}_low PARTITION OF {table} FOR VALUES FROM (0) TO (3)",
                f"CREATE TABLE {table}_high PARTITION OF {table} DEFAULT",
            ]
        else:
            statements.append(create)
    extras = [extra.format(table=random.choice("abc")) for extra in random.choices(EXTRAS, k=3)]
    return ";".join(statements + list(dict.fromkeys(extras)))


def statement(random: Random) -> str:
    def value() -> str:
        return random.choice(["0", "1", "2", "3", "4", "NULL"])

    table, column, key = random.choice("abc"), random.choice("xy"), random.randrange(6)
    rows = ", ".join(f"({n}, {value()}, {value()})" for n in random.sample(range(6), 3))
    choices = {
        f"INSERT INTO {table} VALUES {rows} ON CONFLICT DO NOTHING": 8,
        f"INSERT INTO {table} VALUES {rows} ON CONFLICT (id) DO UPDATE SET x = excluded.x": 3,
        f"UPDATE {table} SET {column} = {value()} WHERE id = {key}": 4,
        f"UPDATE {table} SET x = y, y = x WHERE id > {key}": 1,
        f"UPDATE {table} SET id = {random.randrange(6)} WHERE id = {key}": 2,
        f"DELETE FROM {table} WHERE id = {key}": 3,
        f"DELETE FROM {table} WHERE {column} = {value()}": 1,
        f"TRUNCATE {table} CASCADE": 0.3,
    }
    return random.choices(list(choices), list(choices.values()))[0]


def transaction(random: Random) -> str:
    steps = [statement(random) for _ in range(random.randint(1, 4))]
    if random.random() < 0.3:
        undone = f"SAVEPOINT s; {statement(random)}; ROLLBACK TO s"
        steps.insert(random.randrange(len(steps) + 1), undone)
    return "; ".join(steps)


def outcome(db: Connection, schema: str, sql: str) -> object:
    try:
        db.execute(f"BEGIN; SET LOCAL search_path = {schema}, public; {sql}; COMMIT")
    except psycopg.IntegrityError as error:
        db.execute("ROLLBACK")
        return error.sqlstate
    return [db.rows(f"TABLE {schema}.{table} ORDER BY id") for table in "abc"]


@pytest.mark.parametrize("kind", ["listed", "shapes", "subqueries"])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_repair_at_commit_equals_the_repair_from_scratch(
    db: Connection, kind: str, seed: int
) -> None:
    """Two schemas hold the same tables. One is enforced; the other calls aic_apply_best."""
    random = Shapes(seed, subqueries=kind == "subqueries")
    if kind == "listed":
        setup, rules = tables(random), ";\n".join(random.sample(RULES, random.randint(2, 4)))
        semantics = random.choice(["justified", "justified", "founded", "normalized", "minimal"])
    else:
        setup, rules = random.schema(), text(random.shapes(2))
        semantics = random.choice(["justified", "justified", "founded", "normalized"])

    for schema in ("live", "scratch"):
        db.execute(f"CREATE SCHEMA {schema}; SET search_path = {schema}, public; {setup}")
        db.execute("SELECT aic_define(%s, %s)", (schema, rules))
    validate = random.random() < 0.5
    db.execute(
        "SELECT aic_enforce('live', 'repair', %s, 'first', validate => %s)", (semantics, validate)
    )
    for _ in range(40):
        sql = transaction(random)
        expected = outcome(db, "scratch", f"{sql}; SELECT aic_apply_best('scratch', '{semantics}')")
        assert outcome(db, "live", sql) == expected, f"{setup}\n{rules}\n{semantics}\n{sql}"
    assert db.value("SELECT sum(violations) FROM aic_audit()") == 0
    costs = "SELECT cost FROM aic_log WHERE rule_set = %s ORDER BY id"
    assert db.column(costs, "live") == db.column(costs, "scratch")


def single_write(random: Random) -> str:
    table, key = random.choice(TABLES), random.randrange(3)
    x, y = random.choices(["0", "1", "2", "NULL"], [3, 3, 3, 1], k=2)
    insert = f"INSERT INTO {table} VALUES ({key}, {x}, {y}) ON CONFLICT (id) DO UPDATE SET "
    writes = [f"{insert} x = {x}", f"{insert} y = {y}", f"DELETE FROM {table} WHERE id = {key}"]
    return random.choice(writes)


def overlap(sessions: list[Connection], starts: list[str]) -> int:
    """Checks every transaction before any commits, and returns how many did commit."""

    def succeeds(session: Connection, sql: str) -> bool:
        try:
            session.execute(sql)
        except (
            psycopg.IntegrityError,
            LockNotAvailable,
            SerializationFailure,
            ProgramLimitExceeded,
        ):
            session.execute("ROLLBACK")
            return False
        return True

    checked = [each for each, sql in zip(sessions, starts, strict=True) if succeeds(each, sql)]
    return sum(succeeds(session, "COMMIT") for session in checked)


@pytest.mark.parametrize("subqueries", [False, True])
@pytest.mark.parametrize("seed", seeds(4))
def test_checked_transactions_that_do_not_wait_commit_no_violation(
    db: Connection, database: Database, subqueries: bool, seed: int
) -> None:
    random = Shapes(seed, subqueries=subqueries)
    setup, commits = random.schema(), Counter[int]()
    db.execute(setup)
    sessions = [database.connect(options="-c lock_timeout=2") for _ in range(3)]

    for _ in range(4):
        shapes, mode = random.shapes(2), random.choice(["repair", "reject"])
        db.execute("SELECT aic_drop('s', true); TRUNCATE a, b, c")
        db.enforce("s", text(shapes), mode, on_tie="first", validate=random.chance(0.5))

        for _ in range(30):
            levels = random.choices(
                ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"], [4, 1, 1], k=3
            )
            starts = [
                f"BEGIN ISOLATION LEVEL {level}; {single_write(random)}; {CHECK}"
                for level in levels
            ]
            before = [f"{table}: {db.rows(f'TABLE {table}')}" for table in TABLES]
            commits[overlap(sessions, starts)] += 1
            for shape in shapes:
                story = [setup, text(shapes), mode, *before, *starts]
                assert db.rows(shape.violations) == [], "\n".join(story)

    assert commits[2] + commits[3] > commits.total() / 4, "few transactions overlapped"

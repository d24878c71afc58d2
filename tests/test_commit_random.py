"""Enforcement under seeded random rules and transactions. AIC_SEEDS runs more seeds."""

import os
from random import Random

import psycopg
import pytest
from psycopg.errors import LockNotAvailable, SerializationFailure

from servers import Connection, Database

SEEDS = range(int(os.environ.get("AIC_SEEDS", "12")))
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


@pytest.mark.parametrize("seed", SEEDS)
def test_the_repair_at_commit_equals_the_repair_from_scratch(db: Connection, seed: int) -> None:
    """Two schemas hold the same tables. One is enforced; the other calls aic_apply_best."""
    random = Random(seed)
    setup, rules = tables(random), ";\n".join(random.sample(RULES, random.randint(2, 4)))
    semantics = random.choice(["justified", "justified", "founded", "normalized", "minimal"])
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


@pytest.mark.parametrize("seed", SEEDS)
def test_checked_transactions_that_do_not_wait_commit_no_violation(
    db: Connection, database: Database, seed: int
) -> None:
    random = Random(seed)
    setup, rules = tables(random), ";\n".join(random.sample(RULES, random.randint(1, 3)))
    db.execute(setup)
    mode, validate = random.choice(["repair", "repair", "reject"]), random.random() < 0.5
    db.enforce("s", rules, mode, on_tie="first", validate=validate)
    sessions = [database.connect(options="-c lock_timeout=2") for _ in range(3)]
    for _ in range(40):
        writes = [statement(random) for _ in sessions]
        levels = random.choices(["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"], k=3)
        starts = [
            f"BEGIN ISOLATION LEVEL {level}; {write}; SET CONSTRAINTS ALL IMMEDIATE"
            for level, write in zip(levels, writes, strict=True)
        ]
        for step in (starts, ["COMMIT"] * len(sessions)):
            for session, sql in zip(sessions, step, strict=True):
                try:
                    session.execute(sql)
                except (psycopg.IntegrityError, LockNotAvailable, SerializationFailure):
                    session.execute("ROLLBACK")
        violations = db.rows("SELECT * FROM aic_violations('s')")
        assert violations == [], "\n".join([setup, rules, mode, *starts])

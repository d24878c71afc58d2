"""Rules grounded by group against the same rules grounded pair by pair, on small random tables."""

import json
import random
from typing import Any

import pytest
from psycopg.errors import IntegrityConstraintViolation

from servers import Connection, seeds

TABLE = """
    CREATE TABLE t (
        id int PRIMARY KEY, k int, c varchar(9), s numeric, live bool NOT NULL, lo int, hi int);
    CREATE TABLE doomed (id int)"""

SAME_K = "t a, t(k = a.k) b WHERE"
COPY_C = "UPDATE b SET c = a.c"
COPY_S = "UPDATE b SET s = a.s"
K_FIXES_C = f"{SAME_K} a.c <> b.c => {COPY_C}"
C_FIXES_S = f"t a, t(c = a.c) b WHERE a.s <> b.s => {COPY_S}"
BOTH_LIVE = "a.live AND b.live"
RETIRE_EITHER = "UPDATE a SET live = false | UPDATE b SET live = false"

DEPENDENCIES = [
    K_FIXES_C,
    "t a, t b WHERE b.k = a.k AND NOT (b.c = a.c) => UPDATE a SET c = b.c",
    f"{SAME_K} a.c IS DISTINCT FROM b.c => {COPY_C}",
    f"{SAME_K} a.c < b.c OR a.c > b.c => {COPY_C}",
    f"t a, t b WHERE a.k IS NOT DISTINCT FROM b.k AND a.c <> b.c => {COPY_C}",
    f"t a, t b WHERE a.k % 2 = b.k % 2 AND a.live = b.live AND a.c <> b.c => {COPY_C}",
    f"{SAME_K} a.c <> b.c => UPDATE a SET c = b.c | {COPY_C}",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => UPDATE a SET c = b.c | {COPY_C}",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => {COPY_C} | UPDATE a SET c = b.c",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => {COPY_C}",
    f"{SAME_K} a.id > b.id AND a.c IS DISTINCT FROM b.c AND {BOTH_LIVE} => {COPY_C}",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => UPDATE a SET c = b.c",
    f"{SAME_K} a.c <> b.c AND {BOTH_LIVE} => {COPY_C}",
    f"{SAME_K} a.c <> b.c AND a.live => {COPY_C}",
    f"{SAME_K} a.c <> b.c AND a.live AND NOT b.live => {COPY_C}",
    f"{SAME_K} a.c <> b.c AND a.c <> 'z' AND b.c <> 'z' => {COPY_C}",
    f"{SAME_K} (a.c, a.s) IS DISTINCT FROM (b.c, b.s) => {COPY_C}, s = a.s",
    f"{SAME_K} (a.c, a.s) <> (b.c, b.s) => {COPY_C}, s = a.s",
    f"{K_FIXES_C}; {C_FIXES_S}",
    f"{C_FIXES_S}; {SAME_K} a.c IS DISTINCT FROM b.c => {COPY_C}",
    f"{K_FIXES_C}; t a, t(c = a.c, live = a.live) b WHERE a.s <> b.s => {COPY_S}",
    f"{K_FIXES_C}; t a, t(lo = a.lo) b WHERE a.c <> b.c => {COPY_C}",
    f"{C_FIXES_S}; t a, t(s = a.s) b WHERE a.c <> b.c => {COPY_C}",
]

REMOVALS = [
    f"{SAME_K} a.id < b.id => DELETE b",
    f"{SAME_K} NOT (a.lo <= b.lo) => DELETE b",
    f"{SAME_K} (a.lo, a.id) < (b.lo, b.id) => DELETE a",
    f"{SAME_K} (a.lo, a.hi) < (b.lo, b.hi) => DELETE b",
    f"{SAME_K} a.lo > b.lo OR (a.lo = b.lo AND a.id < b.id) => DELETE b",
    f"{SAME_K} a.c IS DISTINCT FROM b.c => DELETE a | DELETE b",
    f"{SAME_K} a.c <> b.c OR a.s <> b.s => DELETE b",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => DELETE a | DELETE b",
    f"{SAME_K} a.id < b.id AND a.c <> b.c => DELETE b",
    f"{SAME_K} a.id < b.id AND b.live => DELETE b",
    f"{SAME_K} a.c <> b.c AND a.live => DELETE b",
    f"{SAME_K} a.c <> b.c AND a.live AND NOT b.live => DELETE b",
    f"{SAME_K} a.lo < b.lo AND b.live => DELETE a",
    f"{SAME_K} a.id < b.id AND b.live => UPDATE b SET live = false | DELETE b",
    "t a, t b WHERE upper(a.c) IS NOT DISTINCT FROM upper(b.c) AND a.id > b.id => DELETE a",
    f"{SAME_K} a.id < b.id AND {BOTH_LIVE} => UPDATE b SET live = false",
    f"{SAME_K} a.id <> b.id AND {BOTH_LIVE} => {RETIRE_EITHER}",
    f"{SAME_K} a.id < b.id => UPDATE b SET k = NULL",
    f"{SAME_K} a.id < b.id => UPDATE b SET k = b.id",
    f"{SAME_K} a.c <> b.c => UPDATE b SET c = 'x'",
]

OVERLAPS = [
    f"{SAME_K} a.id < b.id AND int4range(a.lo, a.hi) && int4range(b.lo, b.hi) "
    f"AND {BOTH_LIVE} => {RETIRE_EITHER}",
    f"{SAME_K} a.id < b.id AND a.lo < b.hi AND b.lo < a.hi => DELETE a | DELETE b",
    f"{SAME_K} a.id <> b.id AND NOT (a.hi < b.lo OR b.hi <= a.lo) AND a.live => DELETE b",
    "t a, t b WHERE a.hi >= b.lo AND a.lo <= b.hi AND a.live AND NOT b.live => DELETE a | DELETE b",
    f"{SAME_K} a.id < b.id AND (to_timestamp(a.hi), to_timestamp(a.lo)) "
    "OVERLAPS (to_timestamp(b.hi), to_timestamp(b.lo)) => DELETE b",
]

LEADS = [
    "t m, NOT t(k = m.k WHERE live) => UPDATE m SET live = true",
    "t m, NOT t(WHERE c = 'lead') => UPDATE m SET c = 'lead' | DELETE m",
    "t m, NOT t(k = m.k WHERE c = 'lead') WHERE m.id > 1 => UPDATE m SET c = 'lead'",
    "NOT t(WHERE k = m.k AND live), t m => UPDATE m SET live = true",
    "doomed d, t m, NOT t(WHERE c = 'lead') => UPDATE m SET c = 'lead'",
]

# Other rules that may have a say in the same rows.
COMPANY = [
    *[""] * 5,
    "t x, doomed(id = x.id) d => DELETE x",
    "t x, doomed(id = x.id) d => DELETE x | DELETE d",
    "t x WHERE x.id < 6 => DELETE x | UPDATE x SET id = x.id + 10",
    "t x WHERE x.c = 'z' AND x.id = 1",
    "t x WHERE x.id = 2 AND x.k = 1 => UPDATE x SET k = 2",
    "t x, NOT doomed(id = x.id) WHERE x.id = 3 AND x.live => UPDATE x SET live = false",
    "COST UPDATE t(c) = 3",
    "COST UPDATE t = id; COST DELETE t = 1 + id % 3",
]

CONSTRAINTS = [
    *[""] * 4,
    "ALTER TABLE t ADD CHECK (id <> 1 OR c <> 'y') NOT VALID",
    "ALTER TABLE t DROP CONSTRAINT t_pkey",
]

FOLLOWING_HEADS = ["justified", "founded", "normalized"]


def random_row(rng: random.Random, number: int) -> tuple[Any, ...]:
    low = rng.choice([0, 1, 1, 2, 3, None])
    high = rng.choice([0, 1, 2, None]) if low is not None else 2
    return (
        number,
        rng.choice([1, 1, 1, 1, 2, 2, None]),
        rng.choice(["x", "x", "x", "y", "y", "z", None]),
        rng.choice([1, 1, 1, 2, 2, None]),
        rng.random() < 0.6,
        low,
        None if high is None else (low or 0) + high,
    )


def insert(db: Connection, rows: list[tuple[Any, ...]]) -> None:
    db.cursor().executemany("INSERT INTO t VALUES (%s, %s, %s, %s, %s, %s, %s)", rows)


def changes(repair: dict[str, Any]) -> tuple[int, bool, list[str]]:
    actions = [
        json.dumps([action["op"], action["row"], action.get("set")]) for action in repair["actions"]
    ]
    return repair["cost"], repair["optimal"], sorted(actions)


def answers(
    db: Connection, semantics: list[str], documents: list[dict[str, Any]]
) -> dict[str, Any]:
    found: dict[str, Any] = {"audit": db.rows("SELECT * FROM aic_audit('s')")}
    for name in semantics:
        for most in (1, 8):
            repairs = db.column("SELECT aic_repairs('s', %s, %s)", name, most)
            found[f"first {most} {name}"] = [changes(repair) for repair in repairs]
    found["listed"] = db.column("SELECT rows::text FROM aic_violations('s') ORDER BY 1")
    found["count"] = db.value("SELECT aic_count_repairs('s')")
    found["violations"] = db.value("SELECT sum(violations) FROM aic_conflicts('s', 'justified', 1)")
    for number, document in enumerate(documents):
        found[f"check {number}"] = db.rows(
            "SELECT semantics, holds FROM aic_check(%s)", json.dumps(document)
        )
    with db.transaction(force_rollback=True):
        db.execute("SELECT aic_apply_best('s', skip_unrepairable => true)")
        found["applied"] = db.rows("SELECT * FROM t ORDER BY t")
    return found


@pytest.mark.parametrize("rules", [*DEPENDENCIES, *REMOVALS, *OVERLAPS, *LEADS])
def test_groups_have_the_repairs_of_their_pairs(shared: Connection, rules: str) -> None:
    for seed in seeds(6):
        rng = random.Random(f"{rules} {seed}")
        with shared.transaction(force_rollback=True):
            shared.execute(TABLE)
            count = rng.randint(5, 7) if rules in LEADS else rng.randint(3, 5)
            rows = [random_row(rng, number) for number in rng.sample(range(1, count + 1), count)]
            if rules in LEADS:
                rows = [(*row[:4], row[4] and rng.random() < 0.2, *row[5:]) for row in rows]
            insert(shared, rows)
            shared.execute("INSERT INTO doomed VALUES (%s)", [rng.randint(1, count)])
            constraint, company = rng.choice(CONSTRAINTS), rng.choice(COMPANY)
            shared.execute(constraint)
            shared.execute("SELECT aic_define('s', %s)", [f"{rules}; {company}"])

            documents = shared.column("SELECT aic_repairs('s', 'founded', 2)")
            documents += [own | {"actions": own["actions"][1:]} for own in documents[:1]]
            semantics = FOLLOWING_HEADS + ["minimal", "founded_weak"] * (
                count <= 4 or rules not in DEPENDENCIES
            )
            by_group = answers(shared, semantics, documents)
            shared.execute("SET LOCAL aic.enable_shortcuts = off")
            assert by_group == answers(shared, semantics, documents), (
                seed,
                company,
                constraint,
                rows,
            )


@pytest.mark.parametrize(
    "rules",
    [
        *DEPENDENCIES[:3],
        DEPENDENCIES[9],
        *DEPENDENCIES[18:21],
        *REMOVALS[:3],
        REMOVALS[15],
        LEADS[0],
    ],
)
def test_a_commit_repairs_groups_as_it_does_their_pairs(shared: Connection, rules: str) -> None:
    for seed in seeds(6):
        rng = random.Random(f"{rules} {seed}")
        is_bulk = seed % 3 == 2 and ";" not in rules
        old = [random_row(rng, number) for number in range(1, 5)]
        new = [random_row(rng, number) for number in range(5, 40 if is_bulk else 7)]
        validate = seed % 3 > 0

        results = []
        for shortcuts in ("on", "off"):
            with shared.transaction(force_rollback=True):
                shared.execute(TABLE)
                insert(shared, old)
                shared.execute("SELECT aic_define('s', %s)", [rules])
                if validate:
                    shared.execute("SELECT aic_apply_best('s')")
                shared.execute(
                    "SELECT aic_enforce('s', 'repair', on_tie => 'first', validate => %s)",
                    [validate],
                )
                shared.execute(f"SET LOCAL aic.enable_shortcuts = {shortcuts}")
                insert(shared, new)
                try:
                    shared.execute("SET CONSTRAINTS ALL IMMEDIATE")
                    results.append(shared.rows("SELECT * FROM t ORDER BY id"))
                except IntegrityConstraintViolation:
                    assert not validate, "only an old violation can leave no repair"
                    results.append(None)
        assert results[0] == results[1], (seed, old, new)

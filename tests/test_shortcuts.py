"""The faster ways to evaluate rules give what the plain one does, in the same order."""

from collections import Counter
from itertools import product

import psycopg
import pytest

from naive import MINIMAL, WEAK
from naive_problems import FAMILIES, Generator
from naive_queries import QUERY_FAMILIES, QueryGenerator
from repairing import define
from servers import Connection, seeds
from shapes import Shapes, text

PLAIN = "SET LOCAL aic.enable_shortcuts = off; SET LOCAL enable_seqscan = on"
FASTER = [
    "SET LOCAL aic.enable_shortcuts = on; SET LOCAL enable_seqscan = on",
    "SET LOCAL aic.enable_shortcuts = on; SET LOCAL enable_seqscan = off",
]
LIMITS = """
    SET LOCAL aic.memory_limit = '8MB'; SET LOCAL aic.max_insert_depth = 8;
    SET LOCAL aic.search_budget = 200000; SET LOCAL jit = off"""
QUESTIONS = [
    "SELECT r FROM aic_repairs('s', '{0}', 12) r",
    "SELECT r FROM aic_repairs('s', '{0}', 1) r",
    "SELECT aic_count_repairs('s', '{0}')",
    "SELECT t::text FROM aic_certain(NULL::{1}, 's', '{0}') t ORDER BY 1",
]

GROUP_TABLE = """
    CREATE TABLE t (id int PRIMARY KEY, k int, word text, v int, w int, span int4range, up bool)"""
GROUP_INDEXES = ["(k)", "(k, v)", "(lower(word))", "(k, span)", "USING gist (span)", "(k) WHERE up"]
SAME = [
    "t a, t(k = a.k) b WHERE",
    "t a, t b WHERE b.k = a.k AND",
    "t a, t b WHERE lower(a.word) = lower(b.word) AND",
    "t a, t(k = a.k, w = a.w) b WHERE",
    "t a, t b WHERE (a.k, a.w) = (b.k, b.w) AND",
    "t a, t b WHERE a.k IS NOT DISTINCT FROM b.k AND",
    "t a, t(v = a.v) b WHERE",
    "t a, t(k = a.w) b WHERE",
    "t a, t b WHERE",
]
DELETIONS = ["DELETE a", "DELETE b", "DELETE a | DELETE b"]
COPIES = ["UPDATE b SET v = a.v", "UPDATE a SET v = b.v | UPDATE b SET v = a.v"]
# How two rows of a group clash, and the heads that go with that.
CLASHES = {
    "a.id < b.id": DELETIONS,
    "a.id <> b.id": DELETIONS,
    "(a.v, a.id) < (b.v, b.id)": DELETIONS,
    "a.v <> b.v": [*DELETIONS, *COPIES, *COPIES, "UPDATE b SET v = a.v | DELETE b"],
    "a.v < b.v": [*DELETIONS, *COPIES],
    "a.v IS DISTINCT FROM b.v": [*DELETIONS, *COPIES],
    "a.w <> b.w": ["UPDATE b SET w = a.w", "UPDATE a SET w = NULL"],
    "(a.v <> b.v OR a.w <> b.w)": [*DELETIONS, "UPDATE b SET v = a.v, w = a.w"],
    "(a.v, a.w) <> (b.v, b.w)": [*DELETIONS, "UPDATE b SET v = a.v, w = a.w"],
    "a.id < b.id AND a.span && b.span": DELETIONS,
    "a.id <> b.id AND a.v <= b.w AND b.v <= a.w": DELETIONS,
    "a.id < b.id AND a.span && b.span AND a.up AND b.up": [
        "UPDATE b SET up = false",
        "UPDATE a SET up = false | UPDATE b SET up = false",
    ],
}
SIDES = ["", "", "", " AND a.up", " AND NOT b.up", " AND a.up AND b.up", " AND a.id > 1"]
OTHERS = [
    "t m, NOT t(k = m.k WHERE up) => UPDATE m SET up = true",
    "t m, NOT t(k = m.k, up = true) => UPDATE m SET up = true | DELETE m",
    "t m, NOT t(WHERE lower(word) = lower(m.word) AND up) => UPDATE m SET up = true",
    "t m, NOT t(id = m.k) => DELETE m",
    "t m, NOT t(id = m.v) n => INSERT n(k = m.k) | UPDATE m SET v = NULL",
    "t m WHERE m.v = 2 => UPDATE m SET v = 1",
    "t m WHERE m.w = 2 => UPDATE m SET w = NULL",
    "t m WHERE m.k = 2 => UPDATE m SET k = 1 | DELETE m",
]
COSTS = ["COST DELETE t = id", "COST UPDATE t = 1 + id % 3"]


def answer(db: Connection, sql: str) -> object:
    """The rows or a refusal. None if a limit was reached, which a faster way may avoid."""
    try:
        with db.transaction():
            rows = db.column(sql)
    except psycopg.errors.ProgramLimitExceeded:
        return None
    except (psycopg.errors.FeatureNotSupported, psycopg.IntegrityError) as error:
        return error.sqlstate
    return None if any(isinstance(row, dict) and not row["optimal"] for row in rows) else rows


def changes(found: object) -> object:
    """Leaves out of repairs what several reasons may decide: each action's rule, and its place."""
    if isinstance(found, dict) and "actions" in found:
        return found | {"actions": sorted(repr(changes(action)) for action in found["actions"])}
    if isinstance(found, dict):
        return {key: changes(value) for key, value in found.items() if key != "rule"}
    return [changes(item) for item in found] if isinstance(found, list) else found


def compare(db: Connection, table: str, semantics: tuple[str, ...]) -> None:
    questions = [
        "SELECT violations FROM aic_audit('s')",
        "SELECT v::text FROM aic_violations('s') v ORDER BY 1",
        *(f"SELECT sum(violations) FROM aic_conflicts('s', '{name}')" for name in MINIMAL),
        *(form.format(name, table) for name, form in product(semantics, QUESTIONS)),
    ]
    db.execute(f"{LIMITS}; {PLAIN}")
    plain = {sql: found for sql in questions if (found := answer(db, sql)) is not None}

    for settings in FASTER:
        db.execute(settings)
        for sql, wanted in plain.items():
            assert changes(answer(db, sql)) == changes(wanted), f"{settings}; {sql}"


def semantics_for(seed: int) -> tuple[str, ...]:
    """The weak ones ground in full, so they take turns."""
    return (*MINIMAL, WEAK[seed % len(WEAK)])


@pytest.mark.parametrize("family", FAMILIES + QUERY_FAMILIES)
@pytest.mark.parametrize("seed", seeds(4))
def test_rules_of_the_oracle(shared: Connection, family: str, seed: int) -> None:
    problem = (QueryGenerator if family in QUERY_FAMILIES else Generator)(family, seed).problem()
    print(problem.script())
    with shared.transaction(force_rollback=True):
        shared.execute(problem.script())
        compare(shared, problem.rules[0].body[0].table, semantics_for(seed))


@pytest.mark.parametrize("subqueries", [False, True])
@pytest.mark.parametrize("seed", seeds(20))
def test_rules_of_any_shape(shared: Connection, seed: int, subqueries: bool) -> None:
    random = Shapes(seed, subqueries=subqueries)
    setup, shapes = f"{random.schema()};\n{random.rows(3)}", random.shapes(3)
    print(f"{setup};\nSELECT aic_define('s', $${text(shapes)}$$);")

    with shared.transaction(force_rollback=True):
        shared.execute(setup)
        define(shared, text(shapes))
        wanted = {f"rule_{n}": len(shared.rows(s.violations)) for n, s in enumerate(shapes, 1)}
        assert dict(shared.rows("SELECT rule, violations FROM aic_audit('s')")) == wanted
        assert Counter(shared.column("SELECT rule FROM aic_violations('s')")) == Counter(wanted)
        compare(shared, shapes[0].rule[0], semantics_for(seed))


def group_rule(random: Shapes) -> str:
    clash = random.choice(list(CLASHES))
    return f"{random.choice(SAME)} {clash}{random.choice(SIDES)} => {random.choice(CLASHES[clash])}"


def group_row(random: Shapes, key: int) -> str:
    k, v, w = random.choices(["1", "2", "3", "NULL"], [6, 4, 1, 1], k=3)
    word = random.choice(["'oak'", "'Oak'", "'OAK'", "'elm'", "NULL"])
    start = random.randrange(5)
    spans = [f"'[{start},{start + size})'" for size in (0, 1, 2, 2, 4)] + [f"'[{start},)'", "NULL"]
    up = random.choice(["true", "true", "false", "false", "NULL"])
    return f"({key}, {k}, {word}, {v}, {w}, {random.choice(spans)}, {up})"


@pytest.mark.parametrize("seed", seeds(60))
def test_rules_over_groups(shared: Connection, seed: int) -> None:
    random = Shapes(seed)
    rows = [group_row(random, key) for key in random.sample(range(1, 8), random.randint(3, 6))]
    setup = [GROUP_TABLE, f"INSERT INTO t VALUES {', '.join(rows)}"]
    setup += [f"CREATE INDEX ON t {index}" for index in random.sample(GROUP_INDEXES, seed % 4)]

    rules = [group_rule(random) for _ in range(random.choice([0, 1, 1, 1, 2]))]
    rules += random.sample(OTHERS, random.choice([0, 0, 1]) if rules else 2)
    rules += random.sample(COSTS, random.choice([0, 0, 1, 2]))
    script = ";\n".join([*setup, "SELECT aic_define('s', $$" + ";\n".join(rules) + "$$);"])
    print(script)

    with shared.transaction(force_rollback=True):
        shared.execute(script)
        compare(shared, "t", semantics_for(seed))

"""Limits on a count, `min`, `max` and `LIMIT`: as the plain way has them, and in large groups."""

import pytest

from repairing import define
from servers import Connection, seeds
from shapes import Shapes
from test_shortcuts import compare

KEYS = ["n.k = t.k", "t.k = n.k", "n.k = t.k AND n.up", "n.k = t.v", "n.k % 2 = t.k % 2", "true"]
AHEAD = [
    "true",
    "n.id > t.id",
    "t.id > n.id",
    "n.v >= t.v",
    "NOT t.v <= n.v",
    "(n.v, n.id) > (t.v, t.id)",
    "(n.id, n.v) <= (t.id, t.v)",
    "n.id <> t.id",
    "n.v > t.k",
]
COUNTS = ["count(*)", "count(n.v)", "count(*) FILTER (WHERE n.up)", "count(*)::int"]
SUMS = ["sum(n.v)", "coalesce(sum(n.v), 0)", "sum(n.v - 2)::int"]
TOTALS = [
    "{}",
    "coalesce({}, 0)",
    "{} + 1",
    "4 - {}",
    "{} * -2 / 3",
    "coalesce({}, 0)::numeric - 1",
]
BOUNDS = ["> 1", ">= 1", ">= 2", "< 2", "= 0", "<> 0", "> t.v"]
ORDERS = ["n.id", "n.id DESC", "n.v, n.id", "n.v DESC, n.id", "n.v NULLS FIRST, n.id DESC"]
HEADS = ["DELETE t", "DELETE t", "DELETE t | UPDATE t SET k = NULL", "UPDATE t SET k = 3"]
OTHERS = [
    "t WHERE v = 2 => DELETE t",
    "t WHERE v = 1 => DELETE t | UPDATE t SET v = 3",
    "t WHERE NOT up => UPDATE t SET up = true | DELETE t",
    "t a, t(v = a.v) b WHERE a.id < b.id => DELETE a | DELETE b",
    "t, NOT t(id = t.id + 7) m WHERE t.id < 3 => INSERT m(k = t.k, v = 2)",
]


def condition(random: Shapes) -> str:
    rows = f"FROM t n WHERE {random.choice(KEYS)}"
    ahead = f"{rows} AND {random.choice(AHEAD)}"
    extreme = f"{random.choice(['min', 'max'])}(n.{random.choice(['id', 'v'])})"
    total = random.choice(TOTALS).format(f"(SELECT {random.choice(COUNTS + SUMS)} {ahead})")
    first = f"ORDER BY {random.choice(ORDERS)} LIMIT"
    return random.choice(
        [
            *[f"(SELECT {random.choice(COUNTS)} {ahead}) {random.choice(BOUNDS)}"] * 3,
            f"{total} {random.choice(BOUNDS)}",
            f"{random.choice(['', 'NOT '])}EXISTS (SELECT {ahead})",
            f"t.v {random.choice(['<', '>', '=', '<>'])} (SELECT {extreme} {rows})",
            f"t.id < (SELECT coalesce({extreme}, 9) - 1 {ahead})",
            f"t.id NOT IN (SELECT n.id {rows} {first} 2)",
            f"t.v = (SELECT n.v {rows} {first} 1 OFFSET {random.randrange(2)})",
        ]
    )


@pytest.mark.parametrize("seed", seeds(60))
def test_agrees_with_the_plain_way(shared: Connection, seed: int) -> None:
    random = Shapes(seed)

    def row(key: int) -> str:
        k, v = random.choices(["1", "2", "3", "NULL"], [6, 4, 1, 1], k=2)
        return f"({key}, {k}, {v}, {random.choice(['true', 'true', 'false', 'NULL'])})"

    rows = ", ".join(map(row, random.sample(range(1, 8), random.randint(3, 6))))
    rules = [f"t WHERE t.k < 3 AND {condition(random)} => {random.choice(HEADS)}"]
    rules += random.sample(OTHERS, random.choice([0, 1, 1]))
    script = f"""
        CREATE TABLE t (id int PRIMARY KEY, k int, v int, up bool);
        INSERT INTO t VALUES {rows};
        SELECT aic_define('s', $$ {"; ".join(rules)} $$);"""
    print(script)

    with shared.transaction(force_rollback=True):
        shared.execute(script)
        compare(shared, "t", ("normalized", "justified", "founded"))


@pytest.mark.parametrize("index", ["", "CREATE INDEX ON t (k); SET LOCAL enable_seqscan = off"])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "listed",
    [
        "id NOT IN (SELECT id FROM t n WHERE n.k = t.k ORDER BY {} LIMIT 2)",
        "k NOT IN (SELECT k FROM t n WHERE n.k = t.k ORDER BY {} LIMIT 2)",
        "v NOT IN (SELECT v FROM t n WHERE n.k = t.k ORDER BY {} LIMIT 1)",
        "id NOT IN (SELECT id FROM t n WHERE n.k = t.k ORDER BY {} LIMIT 2 OFFSET 1)",
        "id NOT IN (SELECT id FROM t n WHERE n.k = t.k AND n.v > 1 ORDER BY {} LIMIT 2)",
        "id NOT IN (SELECT id FROM t n ORDER BY {} LIMIT 3)",
    ],
)
def test_unlisted_rows_are_those_of_the_plain_way(
    shared: Connection, listed: str, order: str, index: str
) -> None:
    with shared.transaction(force_rollback=True):
        shared.execute(f"""
            CREATE TABLE t (id int PRIMARY KEY, k int NOT NULL, v int NOT NULL); {index};
            INSERT INTO t VALUES (1, 1, 2), (2, 1, 1), (3, 1, 2), (4, 1, 3), (5, 2, 1)""")
        define(shared, f"t WHERE {listed.format(order)} => DELETE t")
        compare(shared, "t", ("justified",))


ROWS = 3000
OWN = "FROM t n WHERE n.k = t.k"


@pytest.fixture
def group(db: Connection) -> Connection:
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, k int NOT NULL, day date NOT NULL);
        INSERT INTO t SELECT i, 1, date '2020-01-01' + i / 2 FROM generate_series(1, {ROWS}) i;
        INSERT INTO t VALUES (0, 2, '2020-01-01');
        CREATE INDEX ON t (k, id);
        ANALYZE t;
        SET aic.memory_limit = '32MB'""")
    return db


@pytest.mark.parametrize(
    ("excess", "kept"),
    [
        (f"(SELECT count(*) {OWN} AND n.id > t.id) >= 5", 5),
        (f"4 < (SELECT count(*) {OWN} AND (n.day, n.id) > (t.day, t.id))", 5),
        ("t.k = 1 AND (SELECT count(*) FROM t n WHERE n.id >= t.id) > 5", 5),
        (f"t.id NOT IN (SELECT id {OWN} ORDER BY id DESC LIMIT 5)", 5),
        (f"EXISTS (SELECT {OWN} AND n.id > t.id)", 1),
        (f"t.id < (SELECT max(id) {OWN})", 1),
        (f"t.day < (SELECT max(day) - 1 {OWN})", 3),
    ],
)
def test_the_newest_of_a_large_group_stay(group: Connection, excess: str, kept: int) -> None:
    define(group, f"t WHERE {excess} => DELETE t")
    assert group.value("SELECT violations FROM aic_audit('s')") == ROWS - kept
    assert group.value("SELECT aic_count_repairs('s')") == 1

    group.execute("SELECT aic_apply_best('s')")
    assert group.column("SELECT id FROM t ORDER BY id") == [0, *range(ROWS - kept + 1, ROWS + 1)]


@pytest.mark.parametrize(
    "excess",
    [
        f"(SELECT count(*)::int {OWN}) > 8",
        f"(SELECT count(*) {OWN}) + 1 > 9",
        f"(SELECT coalesce(sum(k), 0) {OWN}) > 8",
        f"8 - coalesce((SELECT sum(k) {OWN}), 0) < 0",
    ],
)
def test_a_limit_in_other_words(group: Connection, excess: str) -> None:
    define(group, f"t WHERE {excess} => DELETE t")
    assert group.value("SELECT deleted FROM aic_apply_best('s')") == ROWS - 8


def test_a_bulk_commit_keeps_the_newest(group: Connection) -> None:
    group.execute("CREATE TABLE copy AS TABLE t; DELETE FROM t")
    group.enforce("s", f"t WHERE (SELECT count(*) {OWN} AND n.id > t.id) >= 2 => DELETE t")
    group.execute("INSERT INTO t TABLE copy")
    assert group.ids("t") == [0, ROWS - 1, ROWS]


def test_a_bulk_commit_under_a_limit_on_the_whole_table(group: Connection) -> None:
    group.enforce("s", f"(SELECT count(*) FROM t) c, t WHERE c.count > {ROWS + 1}", "reject")
    group.fails("23000", "INSERT INTO t SELECT -id, k, day FROM t WHERE id > 0")


def test_a_maximum_over_many_open_rows(group: Connection) -> None:
    group.execute(f"""
        CREATE TABLE p (k int PRIMARY KEY, last int); INSERT INTO p VALUES (1, {ROWS});
        CREATE TABLE flags AS SELECT id FROM t WHERE id > {ROWS - 40}""")
    define(
        group,
        """t, flags(id = t.id) => DELETE t | DELETE flags;
           p, (SELECT max(id) FROM t WHERE k = p.k) m WHERE last <> m.max
               => UPDATE p SET last = m.max;
           COST DELETE flags = 3""",
    )
    assert group.value("SELECT cost FROM aic_apply_best('s')") == 41
    assert group.value("SELECT last FROM p") == ROWS - 40


def test_a_limit_with_two_ways_out(group: Connection) -> None:
    group.execute("DELETE FROM t WHERE id > 20; ALTER TABLE t ALTER k DROP NOT NULL")
    head = "DELETE t | UPDATE t SET k = NULL"
    define(group, f"t WHERE (SELECT count(*) {OWN}) > 5 => {head}; COST DELETE t = 2")
    assert group.rows("SELECT deleted, updated FROM aic_apply_best('s')") == [(0, 15)]


def test_other_aggregates_name_their_limit(group: Connection) -> None:
    group.execute("DELETE FROM t WHERE id > 30")
    define(group, f"varied: t WHERE (SELECT count(DISTINCT day) {OWN}) > 5 => DELETE t")
    error = group.fails("54000", "SELECT aic_repairs('s')")
    assert "varied" in error.message_primary
    assert "reads 30 rows" in error.message_detail
    assert "STORED" in error.message_hint

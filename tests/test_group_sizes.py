"""Large groups under a memory limit that their pairs would pass many times over."""

import json
import random

import pytest

from servers import Connection, seeds

ROWS = 3000
SAME_K = "t a, t(k = a.k) b WHERE"
ONE_CITY = f"{SAME_K} a.city <> b.city => UPDATE b SET city = a.city"
ONE_STATE = "t a, t(city = a.city) b WHERE a.state <> b.state => UPDATE b SET state = a.state"
HAS_LEAD = "t m, NOT t(k = m.k WHERE NOT live) => UPDATE m SET live = false"
ONE_LEAD = f"{SAME_K} a.id < b.id AND NOT a.live AND NOT b.live => UPDATE b SET live = true"
FIRST_STAYS = f"{SAME_K} a.id < b.id AND a.live AND b.live => UPDATE b SET live = false"
NO_OVERLAP = f"{SAME_K} a.id < b.id AND a.stay && b.stay => DELETE a | DELETE b"

PAIRS = ROWS * (ROWS - 1) // 2
TYPO_PAIRS = 3 * (ROWS - 3) + 3


@pytest.fixture
def group(db: Connection) -> Connection:
    """One key, with three misspelt cities, one such state, and a stay that overlaps two more."""
    db.execute(f"""
        CREATE TABLE t (id int PRIMARY KEY, k int, city text, state text, live bool,
                        stay int4range);
        INSERT INTO t
        SELECT i, 1, CASE WHEN i <= 3 THEN 'typo ' || i ELSE 'Oslo' END,
               CASE WHEN i = 3 THEN 'typo' ELSE 'Norway' END, true,
               int4range(i, CASE WHEN i = 7 THEN 10 ELSE i + 1 END)
        FROM generate_series(1, {ROWS}) i;
        CREATE INDEX ON t (k);
        ANALYZE t;
        SET aic.memory_limit = '32MB'""")
    return db


def define(db: Connection, rules: str) -> None:
    db.execute("SELECT aic_define('s', %s)", [rules])


@pytest.mark.parametrize(
    ("rules", "violations", "cost", "repairs"),
    [
        (ONE_CITY, 2 * TYPO_PAIRS, 3, 4),
        (ONE_CITY.replace("<>", "IS DISTINCT FROM"), 2 * TYPO_PAIRS, 3, 4),
        (
            f"{SAME_K} a.id < b.id AND a.city <> b.city"
            " => UPDATE a SET city = b.city | UPDATE b SET city = a.city",
            TYPO_PAIRS,
            3,
            4,
        ),
        (HAS_LEAD, ROWS, 1, ROWS),
        (
            "t m WHERE NOT EXISTS (SELECT FROM t WHERE k = m.k AND NOT live)"
            " => UPDATE m SET live = false",
            ROWS,
            1,
            ROWS,
        ),
        (FIRST_STAYS, PAIRS, ROWS - 1, 1),
        (f"{SAME_K} (a.city, a.id) > (b.city, b.id) => DELETE a", PAIRS, ROWS - 1, 1),
        (f"{SAME_K} a.id < b.id AND b.id <> 9 => DELETE b", PAIRS - 8, ROWS - 2, 1),
        (NO_OVERLAP, 2, 1, 2),
    ],
)
def test_every_call_follows_the_rows(
    group: Connection, rules: str, violations: int, cost: int, repairs: int
) -> None:
    define(group, rules)
    assert group.value("SELECT violations FROM aic_audit('s')") == violations
    assert group.value("SELECT aic_count_repairs('s')") == repairs
    assert (
        group.value("SELECT sum(violations) FROM aic_conflicts('s', max_repairs => 1)")
        == violations
    )

    best = group.value("SELECT aic_repairs('s', max_repairs => 1)")
    assert (best["cost"], best["optimal"]) == (cost, True)
    assert group.column("SELECT aic_explain(%s)", json.dumps(best))
    assert group.value("SELECT cost FROM aic_apply(%s)", json.dumps(best)) == cost
    assert group.value("SELECT violations FROM aic_audit('s')") == 0


def test_a_chain_is_repaired_and_explained_link_by_link(group: Connection) -> None:
    define(group, f"city: {ONE_CITY}; state: {ONE_STATE}")
    best = group.value("SELECT aic_repairs('s', max_repairs => 1)")
    assert (best["cost"], best["optimal"]) == (4, True)
    *_, reason, change = group.column("SELECT aic_explain(%s)", json.dumps(best))
    assert reason.startswith('    rule "state" is then violated by')
    assert "t(id = 3) with city = 'Oslo'" in reason
    assert change == "      => update t(id = 3) set state = 'Norway'"


@pytest.mark.parametrize(
    ("index", "rule"), [("CREATE UNIQUE INDEX ON t (k) WHERE NOT live", ""), ("", ONE_LEAD)]
)
def test_exactly_one_lead(group: Connection, index: str, rule: str) -> None:
    group.execute(index)
    define(group, f"{HAS_LEAD}; {rule}")
    assert group.value("SELECT updated FROM aic_apply_best('s')") == 1


@pytest.mark.parametrize("seed", seeds(12))
def test_a_crowd_gives_what_its_pairs_give(shared: Connection, seed: int) -> None:
    rng = random.Random(seed)
    keys = ["UNIQUE INDEX ON t (k) WHERE NOT live", "UNIQUE INDEX ON t (k, n) NULLS NOT DISTINCT"]
    rules = [
        rng.choice([HAS_LEAD, "t WHERE n > 0 AND n < 19 => UPDATE t SET n = NULL | DELETE t"]),
        rng.choice(["", ONE_LEAD]),
        rng.choice(
            ["", "t WHERE id = 3 AND k = 1 => UPDATE t SET k = 2", "t WHERE id = 2 => DELETE t"]
        ),
        rng.choice(["", "t WHERE id = 5 AND NOT live AND k = 1 => UPDATE t SET k = 0"]),
        "COST UPDATE t = 1 + id % 3",
    ]
    listing = "SELECT r -> 'actions' FROM aic_repairs('s', max_repairs => 99) r ORDER BY 1"

    with shared.transaction(force_rollback=True):
        shared.execute(f"""
            CREATE TABLE t (id int PRIMARY KEY, k int, n int, live bool); CREATE {keys[seed % 2]};
            INSERT INTO t SELECT i, 1 + i / 19, i, true FROM generate_series(1, 20) i""")
        if seed % 2 == 0:
            rules[0] = HAS_LEAD
        define(shared, ";".join(filter(None, rules)))
        found = shared.rows(listing)
        shared.execute("SET LOCAL aic.enable_shortcuts = off")
        assert found == shared.rows(listing) != []


@pytest.mark.parametrize(
    ("head", "city", "updated"),
    [("b SET city = a.city", "typo 1", ROWS - 1), ("a SET city = b.city", "Oslo", 3)],
)
def test_the_first_or_the_last_row_decides(
    group: Connection, head: str, city: str, updated: int
) -> None:
    define(group, f"{SAME_K} a.id < b.id AND a.city <> b.city => UPDATE {head}")
    assert group.value("SELECT updated FROM aic_apply_best('s')") == updated
    assert group.column("SELECT DISTINCT city FROM t") == [city]


def test_a_lead_is_explained_by_its_own_violation(group: Connection) -> None:
    define(group, f"{HAS_LEAD}; COST UPDATE t = 1 + abs(id - 70)")
    lines = group.column("SELECT aic_explain(aic_repairs('s', max_repairs => 1))")
    assert lines[0] == 'rule "rule_1" is violated by t(id = 70) and no t(k = 1, ...)'


def test_a_circle_without_a_proof_gets_a_true_repair(group: Connection) -> None:
    group.execute("UPDATE t SET k = id / 1000, state = 'typo ' || id WHERE id IN (1, 2000)")
    back = "t a, t(state = a.state) b WHERE a.k <> b.k => UPDATE b SET k = a.k"
    define(group, f"{ONE_CITY}; {ONE_STATE}; {back}")

    repairs = group.column("SELECT aic_repairs('s')")
    assert [repair["optimal"] for repair in repairs] == [False]
    assert all(group.column("SELECT holds FROM aic_check(%s)", json.dumps(repairs[0])))


def test_a_check_can_overrule_the_majority(group: Connection) -> None:
    group.execute(
        "DELETE FROM t WHERE id > 300; ALTER TABLE t ADD CHECK (id > 1 OR city <> 'Oslo')"
    )
    define(group, ONE_CITY)
    assert group.value("SELECT updated FROM aic_apply_best('s')") == 299


@pytest.mark.parametrize(
    ("rules", "changed"), [(ONE_CITY, 3), (FIRST_STAYS, ROWS - 1), (HAS_LEAD, 1), (NO_OVERLAP, 1)]
)
def test_a_commit_of_a_whole_group(group: Connection, rules: str, changed: int) -> None:
    group.execute("CREATE TABLE copy AS TABLE t; DELETE FROM t")
    group.enforce("s", rules, on_tie="first")
    group.execute("INSERT INTO t TABLE copy")
    assert group.value("SELECT count(*) FROM (TABLE copy EXCEPT TABLE t) changed") == changed


def test_the_limit_names_the_rule_and_its_largest_group(group: Connection) -> None:
    define(group, f"apart: {SAME_K} a.id < b.id AND a.id + b.id > 0 => DELETE b")
    error = group.fails("54000", "SELECT aic_apply_best('s')")
    assert error.message_detail == (
        'The memory for rule "apart" grows faster than the rows that it compares.'
        f" Its largest group is the {ROWS} rows of public.t with k = 1."
    )

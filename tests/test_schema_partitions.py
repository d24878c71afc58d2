"""A partition that comes or goes counts as writing its rows."""

import pytest

from servers import Connection

TABLES = """
    CREATE TABLE visits (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE visits_low PARTITION OF visits FOR VALUES FROM (0) TO (10);
    CREATE SCHEMA old;
    CREATE TABLE old.visits_mid PARTITION OF visits FOR VALUES FROM (10) TO (20)
      PARTITION BY LIST (id);
    CREATE TABLE old.visits_leaf PARTITION OF old.visits_mid DEFAULT;
    CREATE TABLE clicks (id int) PARTITION BY RANGE (id);
    CREATE TABLE clicks_low PARTITION OF clicks FOR VALUES FROM (0) TO (20);
    INSERT INTO visits VALUES (1), (11); INSERT INTO clicks VALUES (1), (11)"""
RULE = "clicks c, NOT visits(id = c.id) => DELETE c"
ATTACH = "ALTER TABLE clicks ATTACH PARTITION more FOR VALUES FROM (20) TO (30)"


@pytest.fixture(autouse=True, params=[True, False], ids=["validated", "not validated"])
def enforced(db: Connection, request: pytest.FixtureRequest) -> None:
    db.execute(TABLES)
    db.enforce("s", RULE, validate=request.param)


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("DROP TABLE visits_low", [11]),
        ("DROP TABLE old.visits_mid", [1]),
        ("DROP TABLE old.visits_leaf, visits_low", []),
        ("ALTER TABLE visits DETACH PARTITION visits_low", [11]),
        ("ALTER TABLE clicks DETACH PARTITION clicks_low CONCURRENTLY", []),
        ("ALTER TABLE visits DETACH PARTITION old.visits_mid", [1]),
        ("ALTER TABLE old.visits_mid DETACH PARTITION old.visits_leaf", [1]),
        ("ALTER TABLE visits DETACH PARTITION visits_low; DROP TABLE visits_low", [11]),
        ("DELETE FROM visits WHERE id = 1; DROP TABLE old.visits_mid", []),
        (
            """ALTER TABLE visits DETACH PARTITION visits_low;
               ALTER TABLE visits ATTACH PARTITION visits_low FOR VALUES FROM (0) TO (5)""",
            [1, 11],
        ),
        ("INSERT INTO clicks VALUES (2); ALTER TABLE clicks DETACH PARTITION clicks_low", []),
    ],
)
def test_a_partition_leaves(db: Connection, change: str, left: list[int]) -> None:
    db.execute(change)
    assert db.ids("clicks") == left


@pytest.mark.parametrize(
    ("change", "state"),
    [
        ("DROP TABLE visits_low", "23000"),
        ("ALTER TABLE visits DETACH PARTITION visits_low", "23000"),
        ("ALTER TABLE visits DETACH PARTITION visits_low CONCURRENTLY", "0A000"),
    ],
)
def test_a_rejected_loss_leaves_no_violation(db: Connection, change: str, state: str) -> None:
    db.execute("SELECT aic_enforce(name, 'reject', validate => validate) FROM aic_rule_sets")
    db.fails(state, change)
    assert db.ids("visits") == [1, 11]


def test_a_partition_leaves_with_its_schema(db: Connection) -> None:
    if not db.value("SELECT validate FROM aic_rule_sets"):
        # Its rows are needed to tell new violations from old ones.
        assert "DROP TABLE" in str(db.fails("0A000", "DROP SCHEMA old CASCADE").message_hint)
        db.execute("DROP TABLE old.visits_mid")
    db.execute("DROP SCHEMA old CASCADE")
    assert db.ids("clicks") == [1]


def test_a_detached_table_is_free(db: Connection) -> None:
    db.execute("ALTER TABLE clicks DETACH PARTITION clicks_low")
    assert db.rows("SELECT FROM pg_trigger WHERE tgrelid = 'clicks_low'::regclass") == []


@pytest.mark.parametrize(
    "create",
    [
        f"CREATE TABLE more (id int); INSERT INTO more VALUES (21), (22); {ATTACH}",
        f"""CREATE TABLE more (id int) PARTITION BY LIST (id);
            CREATE TABLE leaf PARTITION OF more DEFAULT; INSERT INTO leaf VALUES (21), (22);
            {ATTACH}""",
        "CREATE TABLE more PARTITION OF clicks DEFAULT; INSERT INTO more VALUES (21), (22)",
        """CREATE SCHEMA new CREATE TABLE more PARTITION OF public.clicks DEFAULT;
           SET search_path = public, new; INSERT INTO more VALUES (21), (22)""",
    ],
)
def test_a_partition_comes(db: Connection, create: str) -> None:
    db.execute("CREATE TABLE visits_top PARTITION OF visits DEFAULT")
    db.execute("INSERT INTO visits VALUES (21)")
    db.execute(create)
    db.execute("INSERT INTO more VALUES (23)")
    assert db.ids("clicks") == [1, 11, 21]
    db.execute("TRUNCATE visits_top")
    assert db.ids("clicks") == [1, 11]


def test_a_rule_that_names_a_partition_follows_its_parents_column(db: Connection) -> None:
    db.execute("SELECT aic_define('part', 'clicks_low c WHERE c.id = 1 => DELETE c')")
    db.execute("SELECT aic_apply_best('part')")
    db.execute("ALTER TABLE clicks RENAME id TO visit")
    db.execute("SELECT aic_undo(1)")
    assert db.value("SELECT violations FROM aic_audit('part')") == 1
    db.fails("2BP01", "DROP TABLE clicks_low")

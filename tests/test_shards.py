"""Partitions here, and shards on two more servers behind postgres_fdw."""

import re
from collections.abc import Iterator
from contextlib import ExitStack

import psycopg
import pytest

from servers import Connection, Server

COLUMNS = {
    "customers": "tenant int NOT NULL, id int NOT NULL, name text DEFAULT 'unknown'",
    "orders": "tenant int NOT NULL, id int NOT NULL, customer_id int",
}
ROWS = """
    INSERT INTO customers SELECT t, n FROM generate_series(0, 2) t, generate_series(1, 300) n;
    INSERT INTO orders SELECT t, n, n + 1 FROM generate_series(0, 2) t, generate_series(1, 300) n;
    ANALYZE customers, orders"""
ORPHAN = "orders o, NOT customers(tenant = o.tenant, id = o.customer_id)"
JOIN = "orders o, customers(tenant = o.tenant, id = o.customer_id) c WHERE c.id + o.id = 3"
CONTENT = "SELECT c::text FROM customers c UNION ALL SELECT o::text FROM orders o ORDER BY 1"


@pytest.fixture(scope="module")
def shard_servers(server: Server) -> Iterator[list[Server]]:
    with server.database().connect() as db:
        if not db.has_extension("postgres_fdw"):
            pytest.skip("this PostgreSQL has no postgres_fdw")
    with ExitStack() as stack:
        servers = [Server(), Server()]
        for each in servers:
            stack.callback(each.remove)
        yield [each.start() for each in servers]


def create_parents(db: Connection) -> None:
    for table, columns in COLUMNS.items():
        db.execute(f"""
            CREATE TABLE {table} ({columns}) PARTITION BY LIST (tenant);
            CREATE TABLE {table}_0 PARTITION OF {table} FOR VALUES IN (0)""")


@pytest.fixture
def shards(db: Connection, shard_servers: list[Server]) -> list[Connection]:
    """Tenant 0 is local. Tenants 1 and 2 are on servers that do not have the extension."""
    create_parents(db)
    db.execute("CREATE EXTENSION postgres_fdw")
    shards = [server.create_database(extension=False).connect() for server in shard_servers]
    for tenant, shard in enumerate(shards, 1):
        db.execute(f"""
            CREATE SERVER shard_{tenant} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
              host '{shard.info.host}', port '5432', dbname '{shard.info.dbname}',
              use_remote_estimate 'on');
            CREATE USER MAPPING FOR postgres SERVER shard_{tenant}""")
        for table, columns in COLUMNS.items():
            shard.execute(f"CREATE TABLE {table} ({columns}, PRIMARY KEY (id))")
            db.execute(f"""
                CREATE FOREIGN TABLE {table}_{tenant} PARTITION OF {table} FOR VALUES IN ({tenant})
                SERVER shard_{tenant} OPTIONS (table_name '{table}')""")
    db.execute(ROWS)
    for shard in shards:
        shard.execute("ANALYZE")
    return shards


def assert_repairs_and_undoes(db: Connection, head: str) -> None:
    before = db.rows(CONTENT)
    db.execute("SELECT aic_define('s', %s)", (f"{ORPHAN} => {head}",))
    assert db.value("SELECT violations FROM aic_audit('s')") == 3
    assert db.value("SELECT cost FROM aic_repairs('s') r, aic_apply(r)") == 3
    assert db.value("SELECT violations FROM aic_audit('s')") == 0
    db.execute("SELECT aic_undo(max(id)) FROM aic_log")
    assert db.rows(CONTENT) == before


HEADS = ["DELETE o", "INSERT customers", "UPDATE o SET customer_id = NULL"]


@pytest.mark.parametrize(
    "head", [*HEADS, "UPDATE o SET tenant = (o.tenant + 1) % 3, customer_id = 1"]
)
def test_partitions_are_repaired(db: Connection, head: str) -> None:
    create_parents(db)
    for table in COLUMNS:
        db.execute(f"CREATE TABLE {table}_rest PARTITION OF {table} DEFAULT")
    db.execute(ROWS)
    assert_repairs_and_undoes(db, head)


@pytest.mark.usefixtures("shards")
@pytest.mark.parametrize("head", HEADS)
def test_shards_are_repaired(db: Connection, head: str) -> None:
    assert_repairs_and_undoes(db, head)


def test_a_foreign_table_alone_is_repaired(db: Connection, shards: list[Connection]) -> None:
    db.execute(
        "SELECT aic_define('s', 'orders_1 o, NOT customers_2(id = o.customer_id) => DELETE o')"
    )
    assert db.value("SELECT deleted FROM aic_apply_best('s')") == 1
    assert [len(shard.ids("orders")) for shard in shards] == [299, 300]


def test_a_failure_on_one_shard_rolls_back_all(db: Connection, shards: list[Connection]) -> None:
    shards[1].execute(
        "CREATE TABLE keeps (id int REFERENCES orders); INSERT INTO keeps VALUES (300)"
    )
    before = db.rows(CONTENT)
    db.execute("SELECT aic_define('s', %s)", (f"{ORPHAN} => DELETE o",))
    with pytest.raises(psycopg.Error, match="keeps"):
        db.execute("SELECT aic_apply_best('s')")
    assert db.rows(CONTENT) == before


def test_a_repair_goes_stale_on_a_shard(db: Connection, shards: list[Connection]) -> None:
    db.execute("SELECT aic_define('s', %s)", (f"{ORPHAN} => DELETE o",))
    db.execute("CREATE TABLE saved AS SELECT aic_repairs('s') AS repair")
    shards[0].execute("INSERT INTO customers VALUES (1, 301)")
    db.fails("55000", "SELECT aic_apply(repair) FROM saved")


@pytest.mark.parametrize("body", [JOIN, ORPHAN])
@pytest.mark.parametrize("call", ["aic_audit('s')", "aic_repairs('s')"])
def test_joins_of_colocated_shards_run_on_the_shards(
    db: Connection, shards: list[Connection], shard_servers: list[Server], body: str, call: str
) -> None:
    db.execute("SELECT aic_define('s', %s)", (f"{body} => DELETE o",))
    db.execute("SET enable_partitionwise_join = on; SELECT postgres_fdw_disconnect_all()")
    for shard in shards:
        shard.execute(f"ALTER DATABASE {shard.info.dbname} SET log_statement = 'all'")
    starts = [len(server.log()) for server in shard_servers]

    db.execute(f"SELECT {call}")

    for server, start in zip(shard_servers, starts, strict=True):
        fetched = re.findall(r"CURSOR FOR\s+(SELECT .*)", server.log()[start:])
        assert any("orders" in sql and "customers" in sql for sql in fetched), fetched
        assert all("WHERE" in sql or "JOIN" in sql for sql in fetched), "a whole table was fetched"


@pytest.mark.usefixtures("shards")
def test_shards_cannot_be_enforced(db: Connection) -> None:
    db.execute("SELECT aic_define('s', %s)", (f"{ORPHAN} => DELETE o",))
    db.fails("0A000", "SELECT aic_enforce('s', 'repair', validate => false)")
    db.execute("CREATE TABLE local (LIKE orders) PARTITION BY LIST (tenant)")
    db.enforce("l", "local l => DELETE l")
    db.fails("0A000", "CREATE FOREIGN TABLE far PARTITION OF local DEFAULT SERVER shard_1")

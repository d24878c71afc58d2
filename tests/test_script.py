"""aic_script: the same changes as aic_apply, on a server without the extension."""

import os
import re
import subprocess
from collections.abc import Callable
from pathlib import Path

import pytest

from repairing import define, rows_of
from servers import ROOT, Connection, Database

SCRIPT = "SELECT aic_script(r) FROM aic_repairs('s', max_repairs => 1) r"

CASES = {
    "rows that refer to each other": (
        """CREATE TABLE p (id int PRIMARY KEY, c int NOT NULL);
           CREATE TABLE c (id int PRIMARY KEY, p int NOT NULL REFERENCES p);
           INSERT INTO p VALUES (1, 5); INSERT INTO c VALUES (5, 1);
           ALTER TABLE p ADD FOREIGN KEY (c) REFERENCES c ON DELETE CASCADE""",
        "p => DELETE p; c, NOT p(id = c.p) => DELETE c",
    ),
    "keys that change hands": (
        """CREATE TABLE p (id int PRIMARY KEY, was int);
           CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p ON UPDATE CASCADE);
           INSERT INTO p VALUES (1, 1), (2, 2), (3, 3); INSERT INTO c TABLE p""",
        "p WHERE id = was => UPDATE p SET id = id + 1",
    ),
    "equal rows without a key": (
        """CREATE TABLE p (n numeric, j json, at timestamptz); CREATE TABLE c ();
           INSERT INTO p SELECT 1.0, '{ }', '2020-02-03 04:05+06' FROM generate_series(1, 3);
           INSERT INTO p VALUES (1.00, '{ }', NULL), (2, NULL, NULL), (2, NULL, NULL)""",
        """p a, p(n = a.n) b WHERE a.ctid < b.ctid AND a.n = 1 => DELETE b;
           p(n = 2) => UPDATE p SET n = 3, j = '[ ]'; NOT c => INSERT c""",
    ),
    "odd names and values": (
        r"""CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN key AS mood;
           CREATE TABLE p (count key PRIMARY KEY, "v %" char(12), changed int[], b bit(2));
           CREATE TABLE c (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, t text);
           INSERT INTO p VALUES ('sad', '$repair$ ''\', '{1}', '10')""",
        """p WHERE b = '10' AND "v %" <> '' => UPDATE p SET b = '01', changed = '[0:0]={2}';
           p, NOT c(id = 4) => INSERT c(t = p."v %")""",
    ),
    "partitions and heirs": (
        """CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id);
           CREATE TABLE one PARTITION OF p FOR VALUES IN (1);
           CREATE TABLE rest PARTITION OF p DEFAULT; INSERT INTO p VALUES (1);
           CREATE TABLE c (id int); CREATE TABLE heir (more int) INHERITS (c);
           INSERT INTO c VALUES (1), (2); INSERT INTO heir VALUES (1, 1), (2, 2)""",
        "p(id = 1) => UPDATE p SET id = 2; c(id = 1) => DELETE c",
    ),
    "a rewrite rule": (
        """CREATE TABLE p (id int PRIMARY KEY);
           CREATE TABLE c (p int REFERENCES p ON DELETE SET NULL);
           INSERT INTO p VALUES (1); INSERT INTO c VALUES (1);
           CREATE RULE r AS ON DELETE TO p DO ALSO NOTIFY gone""",
        "p => DELETE p",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_script_does_what_applying_does(
    db: Connection, new_database: Callable[..., Database], case: str
) -> None:
    tables, rules = CASES[case]
    plain = new_database(extension=False).connect()
    for each in (db, plain):
        each.execute(tables)
    define(db, rules)
    with db.transaction():
        db.execute("SET TRANSACTION READ ONLY")
        script = db.value(SCRIPT)

    plain.execute("SET search_path = ''; SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'")
    plain.execute(script)
    plain.execute("RESET ALL")
    assert db.value("SELECT cost FROM aic_apply_best('s')") > 0
    for table in "pc":
        query = f"SELECT whole::text FROM {table} whole ORDER BY 1"
        assert plain.rows(query) == db.rows(query)


@pytest.mark.parametrize(
    "change", ["DELETE FROM t WHERE id = 2", "UPDATE t SET n = 1 WHERE id = 2"]
)
@pytest.mark.parametrize("key", ["PRIMARY KEY", ""])
def test_a_row_that_is_gone_or_mended_stops_the_script(
    db: Connection, change: str, key: str
) -> None:
    db.execute(f"CREATE TABLE t (id int {key}, n int); INSERT INTO t VALUES (1, -1), (2, -2)")
    define(db, "t(n = -1) => DELETE t; t(n = -2) => UPDATE t SET n = 0")
    script = db.value(SCRIPT)
    db.execute(change)
    before = rows_of(db, "t")
    assert "UPDATE on public.t" in (db.fails("55000", script).message_primary or "")
    assert rows_of(db, "t") == before


def test_only_a_repair_gets_a_script(db: Connection) -> None:
    db.execute("CREATE TABLE t AS SELECT 1 AS n")
    define(db, "t(n = 2) => DELETE t")
    db.execute(db.value(SCRIPT))
    action = '{"op": "delete", "table": "t", "row": {"n": 1}}'
    db.fails(
        "55000",
        "SELECT aic_script(%s)",
        f'{{"rule_set": "s", "semantics": "justified", "actions": [{action}]}}',
    )


def test_a_script_over_postgres_fdw_has_the_other_server_s_names(
    db: Connection, new_database: Callable[..., Database]
) -> None:
    if not db.has_extension("postgres_fdw"):
        pytest.skip("this server has no postgres_fdw")
    managed = new_database(extension=False)
    plain = managed.connect()
    plain.execute(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, -1), (2, 2)"
    )
    db.execute(f"""
        CREATE EXTENSION postgres_fdw;
        CREATE SERVER managed FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '{managed.server.host}', port '5432', dbname '{managed.name}');
        CREATE USER MAPPING FOR postgres SERVER managed;
        CREATE SCHEMA remote; IMPORT FOREIGN SCHEMA public FROM SERVER managed INTO remote;
        ALTER TABLE remote.t RENAME n TO amount""")
    define(db, "remote.t WHERE amount < 0 => UPDATE t SET amount = 0")
    plain.execute(db.value(SCRIPT))
    assert rows_of(plain, "t") == [(1, 0), (2, 2)]


def test_the_manual_s_recipe_for_a_managed_server(
    new_database: Callable[..., Database], tmp_path: Path
) -> None:
    managed, local = new_database(extension=False), new_database(extension=False)
    plain = managed.connect()
    plain.execute(CASES["rows that refer to each other"][0])
    (tmp_path / "rules.aic").write_text(CASES["rows that refer to each other"][1])

    [recipe] = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/batches.md").read_text(), re.S)[-1:]
    host = managed.server.host
    environment = os.environ | {"PATH": f"{host}/bin:{os.environ['PATH']}"}
    for variable, database in (("MANAGED", managed), ("LOCAL", local)):
        environment[variable] = f"host={host} port=5432 user=postgres dbname={database.name}"
    subprocess.run(
        ["bash", "-eo", "pipefail", "-c", recipe], cwd=tmp_path, env=environment, check=True
    )
    assert plain.ids("p c") == []

"""PostgreSQL folds the expressions of a table when it opens or plans it. No such function of an
ordinary role may ever run with more rights than that role has.
"""

from collections.abc import Callable

import pytest

from servers import Connection, Database

WITNESS = """
    CREATE FUNCTION zero() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
      IF (SELECT rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user) THEN
        RAISE WARNING 'ran as a superuser';
      END IF;
      RETURN 0;
    END $$"""
PLAIN = "CREATE TABLE teams (id int PRIMARY KEY, n int)"
TEAMS = {
    "partition key": """
        CREATE TABLE teams (id int, n int) PARTITION BY RANGE ((id + zero()));
        CREATE TABLE teams_low PARTITION OF teams FOR VALUES FROM (0) TO (99)""",
    "index": f"{PLAIN}; CREATE INDEX ON teams ((id + zero()))",
    "unique index": f"{PLAIN}; CREATE UNIQUE INDEX ON teams ((id + zero())) WHERE n > zero()",
    "check": f"{PLAIN}; ALTER TABLE teams ADD CHECK (id > zero())",
    "default": f"{PLAIN}; ALTER TABLE teams ALTER n SET DEFAULT zero()",
    "generated": f"{PLAIN}; ALTER TABLE teams ADD m int GENERATED ALWAYS AS (id + zero()) STORED",
    "statistics": f"{PLAIN}; CREATE STATISTICS odd ON (id + zero()), n FROM teams",
    "domain": """
        CREATE DOMAIN d AS int CHECK (VALUE > zero());
        CREATE TABLE teams (id d PRIMARY KEY, n d)""",
}
STEPS = [
    """SELECT aic_define('s', 'players p, NOT teams(id = p.team) => DELETE p | INSERT teams;
                               COST DELETE players = 2')""",
    "SELECT aic_audit('s'), aic_explain(aic_repairs('s'))",
    "TABLE aic_rules; SELECT aic_queries('s')",
    "SELECT aic_apply_best('s'); TABLE aic_log_actions",
    "SELECT aic_undo(max(id)) FROM aic_log",
    "SELECT aic_enforce('s', 'repair', validate => false)",
    "DELETE FROM teams",
    "TRUNCATE teams",
    "ALTER TABLE teams RENAME n TO k; ALTER TABLE teams ADD extra int",
    "ALTER TABLE teams RENAME TO sides",
    "SELECT aic_enforce('s', 'off')",
    "DROP TABLE sides CASCADE",
    "SELECT aic_drop('s')",
]


@pytest.mark.parametrize("kind", TEAMS)
def test_a_table_s_functions_never_run_as_superuser(
    db: Connection, database: Database, new_role: Callable[..., str], kind: str
) -> None:
    role = new_role()
    db.execute(f"GRANT CREATE ON SCHEMA public TO {role}")
    database.connect(role).execute(f"""
        {WITNESS}; {TEAMS[kind]}; INSERT INTO teams VALUES (1, 1);
        CREATE TABLE players (id int PRIMARY KEY, team int);
        INSERT INTO players VALUES (1, 1), (2, 7)""")

    # A new session has nothing of the table in its caches.
    for step in STEPS:
        with database.connect(role) as owner:
            owner.execute(step)
            assert not any("superuser" in notice for notice in owner.notices), step

    db.execute("SELECT zero()")
    assert db.notices == ["ran as a superuser"]

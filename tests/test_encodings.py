"""A rule file means the same however it was saved, and pasted typography is named."""

from collections.abc import Callable
from pathlib import Path

import pytest

from servers import Connection, Database

TABLE = """
    CREATE TABLE "Bücher" (id int PRIMARY KEY, année text);
    INSERT INTO "Bücher" VALUES (1, 'déjà'), (2, 'vu'), (3, 'déjà')"""
RULES = """-- Règles
à_jeter: "Bücher" b
  WHERE b.année = 'déjà' -- süß
  => DELETE b;
COST DELETE "Bücher" = id;
"""
# What each file holds, its codec, and the client encoding that goes with it.
FILES = {
    "clean": (RULES, "utf-8", "UTF8"),
    "bom": (RULES, "utf-8-sig", "UTF8"),
    "bom and crlf": (RULES.replace("\n", "\r\n"), "utf-8-sig", "UTF8"),
    "cr": (RULES.replace("\n", "\r"), "utf-8", "UTF8"),
    "no-break spaces": (RULES.replace(" ", "\u00a0"), "utf-8", "UTF8"),
    "latin1": (RULES, "latin-1", "LATIN1"),
    "win1252": (RULES.replace("\n", "\r\n").replace(" W", "\u00a0W"), "cp1252", "WIN1252"),
}
# The files that the server itself cannot convert, by database encoding.
UNCONVERTIBLE = {"UTF8": [], "LATIN1": ["utf-8-sig", "cp1252"], "SQL_ASCII": ["latin-1", "cp1252"]}
RESULT = """
    SELECT a.rule, a.row ->> 'id', r ->> 'cost', a.table
    FROM aic_repairs('s') r, aic_actions(r) a"""
EXPECTED = [("à_jeter", key, "4", 'public."Bücher"') for key in "13"]


def create(new_database: Callable[..., Database], encoding: str) -> tuple[Database, Connection]:
    database = new_database(f"ENCODING '{encoding}' LOCALE 'C'")
    db = database.connect(client_encoding="UTF8")
    db.execute(TABLE)
    return database, db


@pytest.mark.parametrize("encoding", UNCONVERTIBLE)
def test_rule_files_through_psql(
    new_database: Callable[..., Database], tmp_path: Path, encoding: str
) -> None:
    database, db = create(new_database, encoding)
    file = tmp_path / "rules"
    for name, (text, codec, client) in FILES.items():
        if codec in UNCONVERTIBLE[encoding]:
            continue
        file.write_bytes(text.encode(codec))
        script = f"\\set rules `cat '{file}'`\nSELECT aic_define('s', :'rules');"
        database.psql(stdin=script, PGCLIENTENCODING=client)
        assert db.rows(RESULT) == EXPECTED, name
        db.execute("SELECT aic_drop('s')")


@pytest.mark.parametrize(
    ("encoding", "client"),
    [("UTF8", "LATIN1"), ("LATIN1", "UTF8"), ("WIN1252", "UTF8"), ("SQL_ASCII", "UTF8")],
)
def test_names_and_values_survive_every_function(
    new_database: Callable[..., Database], encoding: str, client: str
) -> None:
    db = create(new_database, encoding)[0].connect(client_encoding=client)
    db.execute("SELECT aic_define('s', %s)", (RULES,))
    assert db.column("SELECT rows -> 'b' ->> 'année' FROM aic_violations('s')") == ["déjà"] * 2
    assert "à_jeter" in db.column("SELECT aic_explain(aic_repairs('s'))")[0]
    assert "année" in db.value("SELECT definition FROM aic_rules")
    db.execute("SELECT aic_apply(aic_repairs('s'))")
    db.execute('ALTER TABLE "Bücher" RENAME année TO größe; SELECT aic_undo(1)')
    assert db.column('SELECT größe FROM "Bücher" ORDER BY id') == ["déjà", "vu", "déjà"]
    db.enforce("é", """über: "Bücher" b WHERE b.größe = 'ÿ'""", "reject")
    error = db.fails("23000", """INSERT INTO "Bücher" VALUES (4, 'ÿ')""")
    assert (error.constraint_name, error.table_name) == ("über", "Bücher")
    assert "größer" in str(
        db.fails("42703", """SELECT aic_define('x', '"Bücher"(größer = 1)')""").message_primary
    )
    assert db.value("SELECT aic_solve('{été}', 'été -> -été.')::text") == "{-été}"


def test_sql_ascii_keeps_bytes_that_are_not_utf8(
    new_database: Callable[..., Database], tmp_path: Path
) -> None:
    database = new_database("ENCODING 'SQL_ASCII' LOCALE 'C'")
    script = tmp_path / "script.sql"
    text = f"""{TABLE}; SELECT aic_define('s', $${RULES}$$);
        SELECT count(*) FROM aic_violations('s');
        SELECT deleted FROM aic_repairs('s') r, aic_apply(r); SELECT inserted FROM aic_undo(1);
        SELECT count(*) FROM "Bücher" WHERE année = 'déjà';
        SELECT name = 'à_jeter' FROM aic_rules;"""
    script.write_bytes(text.encode("latin-1"))
    output = database.psql("-f", script, PGCLIENTENCODING="SQL_ASCII").stdout
    assert output.split() == ["1", "2", "2", "2", "2", "t"]


@pytest.mark.parametrize("encoding", ["UTF8", "WIN1252", "SQL_ASCII"])
def test_pasted_typography_is_named(new_database: Callable[..., Database], encoding: str) -> None:
    _, db = create(new_database, encoding)
    for rules, cause in [
        ('"Bücher" b WHERE b.année = \u2018x\u2019', "quot"),
        ("\u201cBücher\u201d b => DELETE b", "quot"),
        ("\u201eBücher\u201c b => DELETE b", "quot"),
        ('"Bücher" b WHERE b.id = \u20131', "dash"),
        ('\u2014 a comment\n"Bücher" b', "dash"),
        ('"Bücher" b -> DELETE b', "=>"),
        ('"Bücher" b WHERE b.id = 1 -> DELETE b', "=>"),
    ]:
        error = db.fails("42601", "SELECT aic_define('s', %s)", rules)
        assert cause in f"{error.message_primary} {error.message_hint}", rules
    quoted = "\"Bücher\" b WHERE b.année = '\u2018\u2014' -- \u201c"
    assert db.value("SELECT aic_define('s', %s)", quoted) == 1

"""aic_report in its three formats, the page in a browser, and aic_assert."""

import json
import os
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from servers import ROOT, Connection, Database

LEAGUE = """
    CREATE TABLE teams (id int PRIMARY KEY);
    CREATE TABLE players (id int PRIMARY KEY, team_id int, name text, shirt int, fee numeric);
    CREATE TABLE goals (id int PRIMARY KEY, player_id int REFERENCES players ON DELETE CASCADE);
    INSERT INTO teams VALUES (1);
    INSERT INTO players SELECT i, 1, 'player ' || i, i FROM generate_series(1, 40) i;
    UPDATE players SET team_id = 777, fee = 12345678901234567890.10 WHERE id <= 3;
    INSERT INTO goals VALUES (1, 1), (2, 9)"""
HAS_TEAM = "has_team: players p, NOT teams(id = p.team_id) => DELETE p;"
HOLDS = "named: players p WHERE p.name IS NULL => DELETE p;"
TIE = """one_shirt: players a, players b WHERE (a.id, b.id) = (10, 11) AND a.shirt + b.shirt > 0
    => UPDATE a SET shirt = NULL | UPDATE b SET shirt = NULL;"""
STUCK = "no_twenty: players p WHERE p.id = 20;"
FORMATS = ["text", "json", "html"]


@pytest.fixture
def db(db: Connection) -> Connection:
    db.execute(LEAGUE)
    return db


def define(db: Connection, *rules: str) -> None:
    db.execute("SELECT aic_define('league', %s)", ["\n".join(rules)])


def findings(db: Connection) -> Any:
    [only] = db.value("SELECT aic_report('league', 'json')::jsonb -> 'rule_sets'")
    return only


def test_it_says_what_the_repair_then_does(db: Connection) -> None:
    define(db, HAS_TEAM, HOLDS, TIE)
    db.execute("SET default_transaction_read_only = on")
    report = findings(db)
    db.execute("RESET default_transaction_read_only")

    audit = db.rows("SELECT rule, violations FROM aic_audit('league')")
    assert [(rule["name"], rule["violations"]) for rule in report["rules"]] == audit
    assert report["rules"][0]["table"] == {"name": "players", "rows": 40}
    assert [rows[0]["row"]["id"] for rows in report["rules"][0]["samples"]] == [1, 2, 3]

    repair = report["repair"]
    changes = [
        (table["name"], table["deleted"], table["updated"], table["by_foreign_key"])
        for table in repair["tables"]
    ]
    assert changes == [("players", 3, 1, False), ("goals", 1, 0, True)]

    [tie] = repair["decisions"]
    assert (tie["kind"], tie["rules"], tie["conflicts"]) == ("tie", ["one_shirt"], 1)
    assert [option["changes"] for option in tie["samples"][0]["options"]] == [
        ["update players(id = 10) set shirt = NULL"],
        ["update players(id = 11) set shirt = NULL"],
    ]

    applied = db.rows("SELECT deleted, inserted, updated, cost FROM aic_apply_best('league')")
    assert applied == [tuple(repair[key] for key in ("deleted", "inserted", "updated", "cost"))]
    assert db.column("SELECT id FROM players WHERE shirt IS NULL") == [10]


@pytest.mark.parametrize(
    ("rules", "verdict", "phrase"),
    [
        ([HOLDS], "clean", "The rule holds."),
        ([HAS_TEAM, HOLDS], "repairable", "would delete 4 rows, in 2 tables"),
        ([HAS_TEAM], "repairable", "The repair deletes 50% of the rows of goals."),
        ([TIE], "undecided", "1 conflict has more than one cheapest repair"),
        ([HAS_TEAM, STUCK], "unrepairable", "No head offers the change that is needed"),
        (["NOT teams(id = 5)"], "unrepairable", "a row is missing"),
    ],
)
def test_verdicts(db: Connection, rules: list[str], verdict: str, phrase: str) -> None:
    define(db, *rules)
    assert findings(db)["verdict"] == verdict
    assert phrase in db.value("SELECT aic_report('league')")
    assert phrase in db.value("SELECT aic_report('league', 'HTML')")


def test_the_statement_that_it_gives_applies_what_it_shows(db: Connection) -> None:
    define(db, HAS_TEAM, STUCK)
    statement = db.value("SELECT aic_report('league')").splitlines()[-1]
    assert db.rows(statement)[0][1:] == (4, 0, 0, 4)


def test_a_limit_leaves_the_audit_intact(db: Connection) -> None:
    db.execute("INSERT INTO players SELECT i, i FROM generate_series(100, 20099) i")
    define(db, HAS_TEAM)
    db.execute("SET aic.memory_limit = '64kB'")

    report = findings(db)
    assert (report["verdict"], report["violations"], report["repair"]) == ("unknown", 20003, None)
    assert report["failure"]["sqlstate"] == "54000"
    assert "aic.memory_limit" in db.value("SELECT aic_report('league')")


def test_values_stay_text_and_exact(db: Connection) -> None:
    db.execute("UPDATE players SET name = '<script>\"é\"&' || chr(10) WHERE id = 1")
    db.execute("SELECT aic_define('<i>', %s)", ['"<u>"' + HAS_TEAM.removeprefix("has_team")])

    page = db.value("SELECT aic_report(format => 'html')")
    assert "&lt;script&gt;&quot;&#233;&quot;&amp;" in page
    assert not re.search(r"<script|<u>|<i>[^N]|https?:|url\(|@import", page)
    for form in FORMATS:
        assert "12345678901234567890.10" in db.value("SELECT aic_report('<i>', %s)", form)


@pytest.mark.parametrize("form", FORMATS)
def test_without_samples_it_shows_no_values(db: Connection, form: str) -> None:
    define(db, HAS_TEAM, TIE, STUCK)
    report = db.value("SELECT aic_report('league', %s, samples => 0)", form)
    assert "has_team" in report
    assert not re.search(r"777|player \d|players\(id", report)


def test_it_shows_a_role_only_its_own_sets(
    db: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    define(db, HAS_TEAM)
    stranger = database.connect(new_role())
    stranger.fails("42501", "SELECT aic_report('league')")
    assert "no rule set" in stranger.value("SELECT aic_report()")


@pytest.mark.parametrize(
    "call",
    [
        "aic_report('league', 'pdf')",
        "aic_report('league', NULL)",
        "aic_report('league', samples => -1)",
        "aic_report('league', samples => NULL)",
        "aic_report('league', semantics => 'weak')",
        "aic_assert('league', -1)",
        "aic_assert('league', NULL)",
    ],
)
def test_bad_arguments(db: Connection, call: str) -> None:
    define(db, HOLDS)
    db.fails("22023", f"SELECT {call}")


def test_assert_names_each_rule_over_the_limit(db: Connection) -> None:
    define(db, HAS_TEAM, HOLDS, STUCK)

    both = db.fails("23000", "SELECT aic_assert()")
    assert both.message_detail == (
        'Rule "has_team" of rule set "league" has 3 violations.\n'
        'Rule "no_twenty" of rule set "league" has 1 violation.'
    )
    assert db.fails("23000", "SELECT aic_assert('league', 2)").message_primary == (
        'rule "has_team" of rule set "league" has 3 violations, more than the 2 allowed'
    )
    db.execute("SELECT aic_assert('league', 3)")
    db.fails("42704", "SELECT aic_assert('missing')")


def test_scheduled_audit_fails_for_a_role_that_sees_no_set(
    db: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    define(db, HOLDS)
    script = ("psql", "-Xq", "-f", str(ROOT / "examples/audit.sql"))
    assert database.run(*script).stdout == ""

    blind = database.run(*script, check=False, PGUSER=new_role())
    assert blind.returncode == 3
    assert "can see no rule set" in blind.stderr


# Lays the report out in frames of two widths, and writes down what it measures.
HARNESS = """<!DOCTYPE html><body><script>
const frames = [360, 1280].map(width => Object.assign(
    document.body.appendChild(document.createElement('iframe')),
    {width, height: 800, srcdoc: %s}));
onload = () => document.body.textContent = JSON.stringify(frames.map(({contentDocument: page}) => {
    page.querySelectorAll('details').forEach(details => details.open = true);
    const root = page.documentElement, links = [...page.querySelectorAll('a[href]')];
    return {
        overflow: root.scrollWidth - root.clientWidth,
        verdict: page.querySelector('h2').textContent,
        first_screen: page.querySelector('.figures').getBoundingClientRect().bottom < 800,
        styled: getComputedStyle(page.querySelector('.figures')).display == 'flex',
        rules: page.querySelectorAll('[id$=rules] summary .name').length,
        dead_links: links.filter(a => !page.querySelector(a.getAttribute('href'))).length};
}));
</script>"""


@pytest.mark.parametrize("count", [1, 60])
def test_page_in_a_browser(db: Connection, tmp_path: Path, count: int) -> None:
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not installed")

    db.execute("UPDATE players SET name = repeat('long', 100)")
    more = [HAS_TEAM.replace("has_team", "w" * 55 + str(n)) for n in range(count - 1)]
    define(db, TIE, *more)
    page = json.dumps(db.value("SELECT aic_report('league', 'html')")).replace("<", r"\u003c")
    (tmp_path / "harness.html").write_text(HARNESS % page)

    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}/profile"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [browser, *flags, "--dump-dom", (tmp_path / "harness.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout

    expected = {
        "overflow": 0,
        "verdict": "The repair needs a decision",
        "first_screen": True,
        "styled": True,
        "rules": count,
        "dead_links": 0,
    }
    assert json.loads(shown[shown.index("[") : shown.rindex("]") + 1]) == [expected, expected]


def test_a_row_with_two_updates_counts_once(db: Connection) -> None:
    define(
        db,
        "players p WHERE p.fee > 0 => UPDATE p SET fee = 0;",
        "players p WHERE p.team_id = 777 => UPDATE p SET team_id = 1;",
    )
    assert findings(db)["repair"]["updated"] == db.value(
        "SELECT updated FROM aic_apply_best('league')"
    )


@pytest.mark.parametrize("form", FORMATS)
def test_without_samples_a_failure_quotes_no_value(db: Connection, form: str) -> None:
    define(db, "players p WHERE p.shirt = 5 => UPDATE p SET shirt = p.name::int;")
    assert "player 5" not in db.value("SELECT aic_report('league', %s, 0)", form)

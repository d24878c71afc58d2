"""Runs the examples of the README and the docs, and compares what they show.

The `sql` blocks of a page run in order, in one psql session on a new database. A `text` block
right after one is its output, without row counts. A block that has none may print anything but
an error. Notices count only in an output that shows one. `UPDATE_DOCS=1` rewrites the outputs.
"""

import html
import os
import re
import subprocess
from pathlib import Path

import pytest

from servers import ROOT, Database

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
UPDATE = os.environ.get("UPDATE_DOCS") == "1"

EXAMPLE = re.compile(r"^```sql\n(?P<sql>.*?)^```\n(\n```text\n(?P<shown>.*?)^```\n)?", re.M | re.S)
NOTICE = re.compile(r"^(NOTICE|WARNING):  .*\n((DETAIL|HINT|CONTEXT):  .*\n)*", re.M)
END = "-- end of example --"


def page_name(page: Path) -> str:
    return str(page.relative_to(ROOT))


def run(database: Database, scripts: list[str]) -> list[str]:
    """What psql prints for each script, with results and messages in their order."""
    done = database.run(
        "psql",
        *("-Xq", "-P", "footer=off", "-o", "/dev/stderr"),
        stdin="".join(f"{script}\n\\warn {END}\n" for script in scripts),
        PGCLIENTENCODING="UTF8",
    )
    return done.stderr.split(f"{END}\n")[:-1]


def tidy(output: str) -> str:
    """Drops trailing blanks, and the empty table of a function that returns nothing."""
    lines = "".join(f"{line.rstrip()}\n" for line in output.splitlines())
    return re.sub(r"^ aic_(enforce|drop)\n-+\n\n\n", "", lines, flags=re.M).strip("\n") + "\n"


@pytest.fixture(autouse=True)
def in_checkout(monkeypatch: pytest.MonkeyPatch) -> None:
    """Pages name the files of examples/ from the root."""
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_examples(page: Path, database: Database) -> None:
    text = updated = page.read_text()
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```sql"), "an example is indented or not closed"
    if any("CREATE EXTENSION pg_aic" in example["sql"] for example in examples):
        database.psql("-c", "DROP EXTENSION pg_aic")
    outputs = run(database, [example["sql"] for example in examples])
    for example, output in reversed(list(zip(examples, outputs, strict=True))):
        if example["shown"] is None:
            assert "ERROR:" not in output, f"{example['sql']}\n{output}"
            assert not re.search(r"error:|invalid command|No such file", output), output
            continue
        output = tidy(output if NOTICE.search(example["shown"]) else NOTICE.sub("", output))
        updated = updated[: example.start("shown")] + output + updated[example.end("shown") :]
    if UPDATE and updated != text:
        page.write_text(updated)
    assert page.read_text() == updated


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links(page: Path) -> None:
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_reference_names_every_function_view_and_setting(database: Database) -> None:
    db = database.connect()
    db.execute("LOAD 'pg_aic'")
    names = db.column(r"""
        SELECT proname::text FROM pg_proc WHERE proname LIKE 'aic\_%'
        UNION SELECT viewname FROM pg_views WHERE viewname LIKE 'aic\_%'
        UNION SELECT name FROM pg_settings WHERE name LIKE 'aic.%'""")
    reference = (ROOT / "docs/functions.md").read_text()
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []


def test_demo_ends_with_a_clean_audit(database: Database) -> None:
    last = database.psql("-f", "examples/demo.sql").stdout.splitlines()[-3:]
    assert [line.rpartition("|")[2] for line in last] == ["0", "0", "0"]


def test_picture_is_current(database: Database) -> None:
    """After a change, `UPDATE_DOCS=1` draws it again, with Graphviz."""
    source, picture = ROOT / "docs/explain.dot", ROOT / "docs/explain.svg"
    database.psql("-f", "examples/shop.sql")
    graph = database.psql("-f", "examples/explain.sql").stdout
    if UPDATE and graph != source.read_text():
        source.write_text(graph)
        subprocess.run(["dot", "-Tsvg", "-o", picture, source], check=True)
    assert graph == source.read_text()
    drawn = re.findall(r"<text[^>]*>(.*?)</text>", picture.read_text())
    labels = re.findall(r'label="((?:[^"\\]|\\.)*)"', graph)
    lines = [line for label in labels for line in re.split(r"\\[nl]", label) if line]
    assert sorted(map(html.unescape, drawn)) == sorted(line.replace('\\"', '"') for line in lines)


def test_scheduled_audit_fails_on_violations(database: Database) -> None:
    database.psql("-f", "examples/shop.sql")
    dirty = database.run("psql", "-Xq", "-f", "examples/audit.sql", check=False)
    assert dirty.returncode == 3
    assert "order_has_customer" in dirty.stderr
    database.psql("-c", "SELECT aic_apply_best('orders_constraints')")
    clean = database.run("psql", "-Xq", "-f", "examples/audit.sql")
    assert clean.stdout + clean.stderr == ""

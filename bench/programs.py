"""aic_solve against clingo on ground programs, whose answer sets are their justified repairs."""

import json
from pathlib import Path
from random import Random

import asp
import generators
import harness
from generators import Rule
from harness import Connection, Options, Result, expect, timed

GENERATORS = {
    "colouring": generators.colouring,
    "hamiltonian": generators.hamiltonian,
    "strategic": generators.strategic,
}
NAMES = ["wasp", *GENERATORS]

COUNT = "SELECT count(*) FROM aic_solve('{}', %s, 'justified')"
SMALLEST = "SELECT min(cardinality(repair)) FROM aic_solve('{}', %s, 'justified', 1) repair"
MINIMIZE = "#minimize { 1, Company : keep(Company) }."

# clingo has no budget either; the time limit bounds both.
UNLIMITED = """
    SELECT set_config(name, max_val, false) FROM pg_settings WHERE name = 'aic.search_budget'
"""


def wasp_programs(path: Path) -> list[list[Rule]]:
    programs = [json.loads(line)["program"] for line in path.read_text().splitlines()]
    return [list(map(Rule.from_aic, program.splitlines())) for program in programs]


def one_round(db: Connection, programs: list[list[Rule]], options: Options, result: Result) -> None:
    """Adds up the time to list all repairs or, as strategic sets are too many, a smallest."""
    smallest = result.name == "strategic"
    ours = theirs = 0.0
    total = 0
    for rules in programs:
        text = "\n".join(rule.asp() for rule in rules)
        if smallest:
            answer = asp.optimize(text + MINIMIZE, options.time_limit)
        else:
            answer = asp.enumerate_all(text, options.time_limit)
        if answer is None:
            raise harness.CheckError("clingo ran out of time, so there is no answer to check")
        wanted = answer.cost if smallest else answer.models
        theirs += answer.seconds
        total += wanted or 0
        if not options.baselines:
            text = "\n".join(rule.aic() for rule in rules)
            seconds, cursor = timed(db, SMALLEST if smallest else COUNT, text)
            expect("aic_solve's answer", cursor.fetchall(), [(wanted,)])
            ours += seconds
    result.notes["answer"] = f"cost {total}" if smallest else f"{total} repairs"
    result.add("clingo", theirs)
    if not options.baselines:
        result.add("solve", ours)


def measure(name: str, options: Options) -> list[Result]:
    result = Result(name)
    if name in GENERATORS:
        programs = [list(GENERATORS[name](Random(options.seed)))]
    elif (path := options.outside / "conformance/cases/theory/wasp.jsonl").exists():
        programs = wasp_programs(path)
    else:
        result.notes["check"] = "no data"
        return [result]
    result.notes["rules"] = f"{sum(map(len, programs)):,}"
    with (
        result.recording_failure(),
        harness.scratch_database(name) as database,
        harness.connect(database, options.time_limit) as db,
    ):
        if not options.baselines:
            db.execute("CREATE EXTENSION pg_aic; LOAD 'pg_aic'")
            db.execute(UNLIMITED)
        for _ in range(options.repeat):
            one_round(db, programs, options, result)
    return [result]


def table(results: list[Result]) -> list[dict[str, str]]:
    return [
        {
            "program": result.name,
            "rules": result.notes.get("rules", ""),
            "answer": result.notes.get("answer", ""),
            "solve ms": result.ms("solve"),
            "clingo ms": result.ms("clingo"),
            "solve/clingo": result.ratio("solve", "clingo"),
            "check": result.check(),
        }
        for result in results
    ]

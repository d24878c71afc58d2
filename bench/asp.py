"""Runs clingo, the answer-set solver that the benchmarks compare with."""

import json
import subprocess
import sys
from dataclasses import dataclass

from harness import expect


@dataclass
class Answer:
    seconds: float
    """By clingo's own clock, which leaves out the start of Python."""
    models: int
    cost: int | None


def run(program: str, time_limit: float, *options: str) -> Answer | None:
    """None if the time ran out."""
    command = [sys.executable, "-m", "clingo", "--outf=2", "--warn=none", *options]
    try:
        done = subprocess.run(
            command, input=program, stdout=subprocess.PIPE, text=True, timeout=time_limit
        )
    except subprocess.TimeoutExpired:
        return None
    report = json.loads(done.stdout or "{}")
    models = report.get("Models", {})
    expect("clingo leaves models unseen", models.get("More"), "no")
    return Answer(report["Time"]["Total"], models["Number"], models.get("Costs", [None])[0])


def enumerate_all(program: str, time_limit: float) -> Answer | None:
    return run(program, time_limit, "--models=0", "--quiet=2")


def optimize(program: str, time_limit: float) -> Answer | None:
    """The faster of two strategies. The second is stopped once it can no longer be that."""
    answers = []
    for strategy in ("usc", "bb"):
        if answer := run(program, time_limit, f"--opt-strategy={strategy}", "--quiet=1"):
            answers.append(answer)
            time_limit = answer.seconds + 1
    return min(answers, key=lambda answer: answer.seconds, default=None)

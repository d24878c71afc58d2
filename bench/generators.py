"""Hard ground logic programs, which both aic_solve and clingo can be given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from random import Random


@dataclass
class Rule:
    """`head :- present, not absent`. As an aic on an empty database, the head inserts."""

    head: Sequence[str] = ()
    present: Sequence[str] = ()
    absent: Sequence[str] = ()

    @classmethod
    def from_aic(cls, text: str) -> "Rule":
        """Reads what `aic` writes, for atoms without arguments."""
        body, actions = text.removesuffix(".").split("->")
        head = [action.strip()[1:] for action in actions.split("|") if "+" in action]
        literals = [literal.split() for literal in body.split(",")]
        present = [words[0] for words in literals if len(words) == 1]
        absent = [words[1] for words in literals if len(words) == 2 and words[1] not in head]
        return cls(head, present, absent)

    def aic(self) -> str:
        body = [*self.present, *(f"not {atom}" for atom in [*self.absent, *self.head])]
        return f"{', '.join(body)} -> {' | '.join(f'+{atom}' for atom in self.head) or 'false'}."

    def asp(self) -> str:
        body = [*self.present, *(f"not {atom}" for atom in self.absent)]
        return f"{' | '.join(self.head)} :- {', '.join(body)}."


def colouring(random: Random, nodes: int = 390) -> Iterator[Rule]:
    """Three colours for a random graph that has slightly too many edges for them."""
    edges = random.sample(list(combinations(range(nodes), 2)), round(2.45 * nodes))
    for node in range(nodes):
        yield Rule([f"colour({node},{colour})" for colour in range(3)])
    for a, b in edges:
        for colour in range(3):
            yield Rule(present=[f"colour({a},{colour})", f"colour({b},{colour})"])


def hamiltonian(random: Random, ring: int = 45) -> Iterator[Rule]:
    """The Hamiltonian cycles of a generalized Petersen graph, through recursive reachability.

    With `ring` = 3 modulo 6 there are just three, among very many covers by shorter cycles.
    """
    nodes = random.sample(range(2 * ring), 2 * ring)
    outer, inner = nodes[:ring], nodes[ring:]
    edges = list(zip(outer, inner, strict=True))
    edges += [(outer[i - 1], outer[i]) for i in range(ring)]
    edges += [(inner[i - 2], inner[i]) for i in range(ring)]
    arcs = sorted(edges + [(b, a) for a, b in edges])
    for a, b in arcs:
        yield Rule([f"take({a},{b})"], absent=[f"skip({a},{b})"])
        yield Rule([f"skip({a},{b})"], absent=[f"take({a},{b})"])
        yield Rule([f"reach({b})"], [f"take({a},{b})", *([f"reach({a})"] if a else [])])
    for (a, b), (c, d) in combinations(arcs, 2):
        if a == c or b == d:
            yield Rule(present=[f"take({a},{b})", f"take({c},{d})"])
    for node in range(2 * ring):
        yield Rule(absent=[f"reach({node})"])


def strategic(random: Random, companies: int = 50) -> Iterator[Rule]:
    """Minimal sets of companies that make every product, keep what they control, and hold two.

    Control runs in circles through the disjunctive heads, which puts this on the second level.
    """
    names = [f"keep({company})" for company in range(companies)]
    for _product in range(3 * companies):
        yield Rule(random.sample(names, 4))
    for name in names * 2:
        owners = random.sample([other for other in names if other != name], 3)
        yield Rule([name], owners)
    for name in names[:2]:
        yield Rule(absent=[name])

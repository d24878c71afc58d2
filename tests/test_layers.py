"""The folders of src/ import downwards only, so each can be read knowing just those below it."""

import re
from collections.abc import Iterator
from graphlib import TopologicalSorter
from pathlib import Path

from servers import ROOT

SOURCE = ROOT / "src"
# From the top. The modules of a layer may use each other, but only the last layer's in a circle.
LAYERS = [
    {"api"},
    {"follow", "enforce", "suggest", "report"},
    {"apply"},
    {"repair"},
    {"ground"},
    {"scan"},
    {"plan"},
    {"bind"},
    {"ir"},
    {"catalog"},
    {"pg", "error", "settings", "budget", "ids"},
]
DEPTH = {module: depth for depth, layer in enumerate(LAYERS) for module in layer}
FILES = [path for path in sorted(SOURCE.rglob("*.rs")) if path != SOURCE / "lib.rs"]


def place(path: Path) -> list[str]:
    """The path of the file's module below the crate's root."""
    return [part for part in path.relative_to(SOURCE).with_suffix("").parts if part != "mod"]


def imports(code: str, depth: int) -> Iterator[str]:
    """The top-level modules that code names, in a module that is `depth` below the root."""
    code = re.sub(r"//.*", "", code)
    for root in re.finditer(rf"\bcrate::|(?<!super::)\b(super::){{{depth}}}", code):
        rest, nesting = code[root.end() :], 0
        for token in re.finditer(r"(?P<name>\w+)(::\w+)*|[{}]", rest):
            nesting += (token[0] == "{") - (token[0] == "}")
            if token["name"] in DEPTH and nesting <= 1:
                yield token["name"]
            if nesting <= 0:
                break


def uses(path: Path) -> set[str]:
    return set(imports(path.read_text(), len(place(path)))) - {place(path)[0]}


def test_every_spelling_of_an_import_is_seen() -> None:
    code = """
        use crate::api::x; use crate::{bind::{ir, y}, pg}; use super::plan; // crate::scan
        fn f() { super::super::ground::g(apply) }"""
    assert list(imports(code, 2)) == ["api", "bind", "pg", "ground"]


def test_every_module_has_a_layer() -> None:
    assert {place(path)[0] for path in FILES} <= DEPTH.keys()


def test_no_file_imports_upwards() -> None:
    upwards = [
        f"{path.relative_to(ROOT)} uses {module}"
        for path in FILES
        for module in sorted(uses(path))
        if DEPTH[module] < DEPTH[place(path)[0]]
    ]
    assert not upwards, "\n".join(upwards)


def test_the_modules_of_a_layer_form_no_circle() -> None:
    graph = TopologicalSorter[str]()
    for path in FILES:
        if place(path)[0] not in LAYERS[-1]:
            graph.add(place(path)[0], *uses(path))
    assert set(graph.static_order()) >= LAYERS[0]

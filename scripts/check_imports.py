#!/usr/bin/env python3
"""Fails if files under src/ import each other in a circle. Tests and the simulation are left out.

A name counts as an import of the file that defines it, through whichever re-exports it came.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

# The segments of a path. One that starts at the crate's root leaves `crate` out.
Name = tuple[str, ...]

LEFT_OUT = re.compile(r"tests\.rs$|(^|/)tests/|^simulation/|^(testing|main)\.rs$")
NOT_CODE = re.compile(r"""//[^\n]*|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL)
INLINE_TESTS = re.compile(r"^#\[cfg\((?:all\()?test\b.*\nmod \w+ \{", re.MULTILINE)
USE = re.compile(r"(pub(?:\([^)]*\))? )?\buse ([^;]+);")
MOD = re.compile(r"\bmod \w+;")
PATH = re.compile(r"(?<![\w.])\w+(?:::\w+)*")


@dataclass
class Module:
    file: str
    # What each `use` brings in, by the name that it has here.
    bindings: dict[str, Name]
    # The paths that the file needs for itself, as they are written.
    needs: set[Name]


def leaves(tree: str) -> Iterator[tuple[str, Name]]:
    """Each name that a `use` binds, with its path."""
    prefixes: list[Name] = [()]
    for text, delimiter in re.findall(r"([^{},]*)([{},]|$)", tree):
        written, _, alias = text.partition(" as ")
        path = prefixes[-1] + tuple(part for part in re.findall(r"\w+", written) if part != "self")
        if delimiter == "{":
            prefixes.append(path)
        elif written.strip():
            yield alias.strip() or path[-1], path
        if delimiter == "}":
            prefixes.pop()


def parse(file: str, text: str) -> Module:
    code = NOT_CODE.sub("", INLINE_TESTS.split(text)[0])
    module = Module(file, {}, set())
    for visibility, tree in USE.findall(code):
        for name, path in leaves(tree):
            module.bindings[name] = path
            if not visibility:
                module.needs.add(path)
    for path in PATH.findall(MOD.sub("", USE.sub("", code))):
        if "::" in path or path in module.bindings:
            module.needs.add(tuple(path.split("::")))
    return module


def read(root: Path) -> dict[Name, Module]:
    modules = {}
    for path in sorted(root.rglob("*.rs")):
        file = path.relative_to(root)
        if not LEFT_OUT.search(file.as_posix()):
            name = file.parent.parts if file.stem in ("mod", "lib") else file.with_suffix("").parts
            modules[name] = parse(file.as_posix(), path.read_text())
    return modules


def home(modules: dict[Name, Module], at: Name, path: Name) -> Name:
    """The module that defines what `path` means in the module `at`. Another crate's name stays where it was bound."""
    for segment in path:
        bound = modules[at].bindings.get(segment)
        if segment == "crate":
            at = ()
        elif segment == "super":
            at = at[:-1]
        elif (*at, segment) in modules:
            at = (*at, segment)
        elif bound and bound[0] != segment:
            at = home(modules, at, bound)
            if at[-1:] != bound[-1:]:
                break
        elif segment != "self":
            break
    return at


def circles(imports: dict[str, set[str]]) -> Iterator[list[str]]:
    """Circles that share no import. Each starts and ends with the same file."""
    while True:
        try:
            TopologicalSorter({file: sorted(needed) for file, needed in imports.items()}).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
        else:
            return
        yield circle
        for file, needed in pairwise(circle):
            imports[file].remove(needed)


def main() -> int:
    modules = read(Path(__file__).resolve().parent.parent / "src")
    imports = {
        module.file: {modules[home(modules, name, path)].file for path in module.needs} - {module.file}
        for name, module in modules.items()
    }
    found = list(circles(imports))
    for circle in found:
        print("a circle of imports:", " -> ".join(circle), file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())

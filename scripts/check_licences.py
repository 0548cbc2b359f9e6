#!/usr/bin/env python3
"""Fails unless every crate in a Linux build of Headgate may be shipped under Apache-2.0."""

import re
import subprocess
import sys
from collections import deque
from pathlib import Path

ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
}
TARGETS = ["x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"]


def is_allowed(expression: str) -> bool:
    """Whether an SPDX expression can be met from ALLOWED. One that is malformed cannot."""
    # Older crates write a slash for OR.
    spelled_out = expression.replace("/", " OR ")
    tokens = deque(re.findall(r"[()]|[^\s()]+(?: WITH [^\s()]+)?", spelled_out))
    try:
        return _any_of(tokens) and not tokens
    except IndexError:
        return False


def _any_of(tokens: deque[str]) -> bool:
    choices = [_all_of(tokens)]
    while tokens and tokens[0] == "OR":
        tokens.popleft()
        choices.append(_all_of(tokens))
    return any(choices)


def _all_of(tokens: deque[str]) -> bool:
    terms = [_term(tokens)]
    while tokens and tokens[0] == "AND":
        tokens.popleft()
        terms.append(_term(tokens))
    return all(terms)


def _term(tokens: deque[str]) -> bool:
    token = tokens.popleft()
    if token != "(":
        return token in ALLOWED
    inner = _any_of(tokens)
    closing = tokens.popleft()
    return inner and closing == ")"


def licences(project: Path) -> dict[str, str]:
    """Each crate's expression, by its name and version. Tests' dependencies are not shipped."""
    command = ["cargo", "tree", "--locked", "--all-features", "--edges=no-dev"]
    command += ["--prefix=none", "--format={p}|{l}"]
    command += [f"--target={target}" for target in TARGETS]
    listing = subprocess.check_output(command, cwd=project, text=True)
    rows = [line.removesuffix(" (*)").rpartition("|") for line in listing.splitlines() if line]
    return {crate: expression for crate, _, expression in rows}


def main() -> int:
    project = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parents[1]
    found = licences(project)
    refused = {crate: terms for crate, terms in found.items() if not is_allowed(terms)}
    for crate, expression in sorted(refused.items()):
        print(f"{crate}: {expression or 'no licence stated'}", file=sys.stderr)
    print(f"Checked the licences of {len(found)} crates, and refused {len(refused)}.")
    return 1 if refused else 0


if __name__ == "__main__":
    sys.exit(main())

"""The manual's pages, and the blocks of commands and files in them."""

import re
from dataclasses import dataclass
from pathlib import Path

from harness.paths import PROJECT

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```\n?", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Exchange:
    """A command, and what the page shows of its output. Three dots stand for any text."""

    command: str
    shown: str | None

    def fits(self, printed: str) -> bool:
        if self.shown is None:
            return True
        trimmed = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        # Dots on a line of their own may also stand for no line at all.
        parts = re.split(r"^\.\.\.\n|\.\.\.", self.shown, flags=re.MULTILINE)
        return re.fullmatch(".*".join(map(re.escape, parts)), trimmed, re.DOTALL) is not None


@dataclass(frozen=True)
class Block:
    page: str
    section: str
    language: str
    text: str

    def __str__(self) -> str:
        return f"{self.page}#{anchor(self.section)}"

    def exchanges(self) -> list[Exchange]:
        lines = re.sub(r"\\\n|(?<=\|)\n", " ", self.text)
        if self.language == "sh":
            return [Exchange(line, None) for line in lines.splitlines() if not line.startswith("#")]
        _, *parts = re.split(r"^\$ ", lines, flags=re.MULTILINE)
        return [Exchange(*part.split("\n", 1)) for part in parts]

    def runs(self, *programs: str) -> bool:
        """Whether a command names one of them."""
        words = [word for exchange in self.exchanges() for word in exchange.command.split()]
        return any(word.startswith(programs) for word in words)


class Page:
    def __init__(self, path: Path) -> None:
        self.path, self.name, self.text = path, path.name, path.read_text()
        self.prose = _FENCE.sub("", self.text)
        self.sections: dict[str, str] = {}
        for section in re.split(r"^(?=##? [A-Z\d])(?<=\n\n)", self.text, flags=re.MULTILINE):
            self.sections[section.partition("\n")[0].lstrip("# ")] = section

    def blocks(self, *languages: str) -> list[Block]:
        """Those in these languages, or all."""
        found = [
            Block(self.name, heading, language, text)
            for heading, section in self.sections.items()
            for language, text in _FENCE.findall(section)
        ]
        return [block for block in found if not languages or block.language in languages]

    def commands(self) -> list[Block]:
        return self.blocks("sh", "console")

    def anchors(self) -> set[str]:
        return {anchor(heading) for heading in re.findall(r"^#+ (.*)", self.prose, re.MULTILINE)}


def anchor(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


PAGES = {path.name: Page(path) for path in [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]}

"""Markdown tables, printed a row at a time."""

from collections.abc import Sequence


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.{0 if value >= 100 or value == 0 else 1 if value >= 10 else 2}f}"


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_head(labels: Sequence[str], figures: Sequence[str]) -> None:
    print_row(*labels, *figures)
    print("|" + "---|" * len(labels) + "--:|" * len(figures))

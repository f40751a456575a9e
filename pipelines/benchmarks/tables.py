"""Print results as the Markdown tables that the docs hold."""

from collections.abc import Iterable


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def formatted(values: Iterable[float], spec: str) -> list[str]:
    return [format(value, spec) for value in values]

"""What names and messages call a generator or a branch."""

from collections import Counter

from jaxopf.grid.tables import Grid


def unit_labels(grid: Grid) -> list[str]:
    """Name each generator row by its bus: 7, then 7_unit2 for a second unit there."""
    seen: Counter[int] = Counter()
    labels = []
    for number in grid.bus_numbers[grid.gen_bus].tolist():
        seen[number] += 1
        labels.append(f"{number}" if seen[number] == 1 else f"{number}_unit{seen[number]}")
    return labels


def generator_title(grid: Grid, row: int) -> str:
    return f"generator {row + 1} (bus {grid.bus_numbers[grid.gen_bus[row]]})"


def branch_title(grid: Grid, row: int) -> str:
    numbers = grid.bus_numbers
    return f"branch {row + 1} ({numbers[grid.from_bus[row]]}-{numbers[grid.to_bus[row]]})"

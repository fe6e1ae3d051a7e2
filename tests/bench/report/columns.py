"""Tables, for a terminal and for Markdown. The first row is the heading."""
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


def aligned(rows: Rows, text_columns: int = 1) -> str:
    """Columns after the first `text_columns` hold numbers, and are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join(cell.ljust(width) if column < text_columns else cell.rjust(width)
                  for column, (cell, width) in enumerate(zip(row, widths))).rstrip()
        for row in rows)


def markdown(rows: Rows) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |"
                     for line in lines)

"""Draws a terminal's screen, given as plain text on standard input, as SVG on standard output.

Each word is placed at its own column and block characters become rectangles, so the picture keeps
its shape whatever monospaced font the viewer has.
"""
import re
import sys
from html import escape

CELL_WIDTH, CELL_HEIGHT, MARGIN = 8, 20, 12  # Pixels.
BLOCK_HEIGHT = 16  # Less than a cell, so that the graphs of adjacent lines stay apart.
BLOCKS = "▁▂▃▄▅▆▇█"
BACKGROUND, TEXT, BARS = "#1d2127", "#dde1e6", "#5aa7e8"


def draw_line(line: str, bottom: int) -> list[str]:
    shapes = []
    for piece in re.finditer(rf"([{BLOCKS}])\1*|[^\s{BLOCKS}]+", line):
        left, width = MARGIN + piece.start() * CELL_WIDTH, len(piece[0]) * CELL_WIDTH
        if piece[1]:
            height = (BLOCKS.index(piece[1]) + 1) * BLOCK_HEIGHT / len(BLOCKS)
            shapes.append(f'<rect x="{left}" y="{bottom - height:g}" width="{width}" '
                          f'height="{height:g}" fill="{BARS}"/>')
        else:
            shapes.append(f'<text x="{left}" y="{bottom - 4}" textLength="{width}">'
                          f"{escape(piece[0])}</text>")
    return shapes


def draw(screen: str) -> str:
    lines = screen.rstrip().splitlines()
    width = max(map(len, lines)) * CELL_WIDTH + 2 * MARGIN
    height = len(lines) * CELL_HEIGHT + 2 * MARGIN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" fill="{TEXT}" shape-rendering="crispEdges" '
        'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="13.3">',
        f'<rect width="{width}" height="{height}" fill="{BACKGROUND}"/>',
        *("".join(draw_line(line, MARGIN + row * CELL_HEIGHT))
          for row, line in enumerate(lines, start=1) if line),
        "</svg>"])


if __name__ == "__main__":
    print(draw(sys.stdin.read()))

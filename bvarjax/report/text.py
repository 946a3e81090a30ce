"""Plain text for terminals and for the headings of tables."""

import textwrap


def wrapped(*lines: str) -> str:
    """Join lines for a terminal. What runs over is indented."""
    return "\n".join(textwrap.fill(x, 100, subsequent_indent="  ") for x in lines)


def quantile_name(level: float) -> str:
    """Return a column's name, such as "q05"."""
    return f"q{100 * level:02g}"

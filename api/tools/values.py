"""Values as people type them on a command line or in a file."""

import ast
import re
from typing import Any


def parse_value(text: str) -> Any:
    """A number, a fraction, a list, true, false or none; anything else stays text."""
    words = {"true": True, "false": False, "none": None, "null": None}
    if (text := text.strip()).lower() in words:
        return words[text.lower()]
    if fraction := re.fullmatch(r"(\d+)/([1-9]\d*)", text):
        return int(fraction[1]) / int(fraction[2])
    try:
        value = ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, int | float | str | list) else text

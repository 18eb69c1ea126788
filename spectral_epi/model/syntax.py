"""Parse a model file's TOML, with a hint for each of the usual slips."""

import re
import tomllib
import unicodedata
from typing import Any

from ..base.errors import ModelError

PATH_HINT = 'In double quotes a backslash is an escape. Write a path with forward slashes, as in "data/life.csv".'
_USUAL = "Text and expressions go in straight quotes, decimals take a point, and true is in lower case."
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"|\'[^\']*\'')


def _hint(line: str) -> str:
    outside = _STRING.sub('""', line).partition("#")[0]
    for character in outside:
        if character not in " \t" and unicodedata.category(character) in ("Zs", "Cf"):
            kind = "a non-breaking space" if character in "\u00a0\u202f\u2007" else "an invisible character"
            return (
                f"The line has {kind} (U+{ord(character):04X}), as text from the web may. Type a plain space instead."
            )
    if flow := re.search(r"(\w*)\s*(?:-+>|→)\s*(\w*)\s*=", outside):
        key = f"{flow[1][:30]} -> {flow[2][:30]}".strip()
        return f'The key of a flow goes in quotes: "{key}" = ...'
    return PATH_HINT if re.search(r'"[^"]*\\', line) else _USUAL


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines, place = text.rstrip("\n").split("\n"), re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise ModelError(f"this is not valid TOML: {str(error)[:200]}. {_hint(line[:2000])}") from None

"""A matrix as R or NumPy prints it, turned into plain rows."""

import re

from .ages import parse_label
from .numerals import readings

_PROMPT = re.compile(r"(?:##|#>) ?")
_TOKEN = re.compile(r"[\[(]\d+, ?\w+[)\]]|\[ ?\d+,\]|\S+")


def _is_label(token: str) -> bool:
    return bool(parse_label(token) or re.fullmatch(r"\[,\d+\]|\[ ?\d+,\]|[A-Z]\d+|<NA>", token))


def _numpy(text: str) -> list[str] | None:
    if not (match := re.fullmatch(r"\s*(?:(?:np\.)?array\()?\[\s*(\[[-+\d\s.,eE\[\]]+\])[\s,]*\]\)?\s*", text)):
        return None
    return [" ".join(row.replace(",", " ").split()) for row in re.findall(r"\[([^\]]*)\]", match[1])]


def _matrix_element(lines: list[str]) -> list[str]:
    """Of a printed list, such as socialmixr's result, the element named `matrix`."""
    starts = [k for k, line in enumerate(lines) if re.fullmatch(r"\$[\w.$]+\s*", line)]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
        if lines[start].strip() == "$matrix" or len(starts) == 1:
            return [line if start < k < stop else "" for k, line in enumerate(lines)]
    return lines


def unwrapped(text: str) -> str:
    """R prints a wide matrix in blocks of columns, under the names of its two dimensions. Lines keep their numbers."""
    if rows := _numpy(text):
        return "\n".join(rows)
    lines = text.split("\n")
    if all(_PROMPT.match(line) for line in lines if line.strip()):
        lines = [_PROMPT.sub("", line, 1) for line in lines]
    lines = _matrix_element(["" if line.startswith("> ") else line for line in lines])
    tokens = {k: found for k, line in enumerate(lines) if (found := _TOKEN.findall(line))}
    blocks: list[list[int]] = []  # each is the line of its header, and then those of its rows
    for k, own in tokens.items():
        values = len(own) > 1 and _is_label(own[0]) and all(readings(cell) or cell == "NA" for cell in own[1:])
        if values and blocks and len(own) - len(tokens[blocks[-1][0]]) in (0, 1):
            blocks[-1].append(k)
        elif all(map(_is_label, own[1:])) and (len(own) > 1 or _is_label(own[0])):
            blocks.append([k])
        elif len(own) > 1 or re.search(r"[\d,;|]", own[0]):
            return "\n".join(lines)
    sides = {tuple(tokens[k][0] for k in block[1:]) for block in blocks}
    if len(sides) != 1 or len(blocks[0]) < 3:
        return "\n".join(lines)
    head = [cell for block in blocks for cell in tokens[block[0]][1 - len(tokens[block[1]]) :]]
    if len(set(head)) < len(head):
        return "\n".join(lines)
    first, joined = blocks[0], [""] * len(lines)
    corner = tokens[first[0]][0] if len(tokens[first[0]]) == len(tokens[first[1]]) else ""
    above = next((own[0] for k, own in tokens.items() if k == first[0] - 1), "")
    joined[first[0]] = "\t".join([f"{corner} \\ {above}" if above else corner, *head])
    for position, k in enumerate(first[1:], 1):
        cells = [cell for block in blocks for cell in tokens[block[position]][1:]]
        joined[k] = "\t".join([tokens[k][0].replace("[ ", "["), *cells])
    return "\n".join(joined)

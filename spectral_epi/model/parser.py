"""Parse arithmetic into a tree. Text from a model is never given to Python's own parser or to eval."""

import math
import re
from collections.abc import Mapping

from ..base import limits
from ..base.errors import ModelError, suggest
from .tree import ARITIES, Node, constant

DAYS = 365.25  # in a year
CONSTANTS = {"pi": math.pi, "days": 1 / DAYS}
RESERVED = frozenset({"a", "b", *CONSTANTS, *ARITIES})
NOT_HERE = "not here"  # among the names, an expression in the variables that will be refused, which no hint offers
_TOKEN = re.compile(
    r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|([^\W\d]\w*(?:\.\w+)?)|(\*\*|[-+*/(),])|(\S))"
)
_NAME = re.compile(r"[\w.]+")
_GRAMMAR = "An expression has numbers, names, + - * / **, brackets, and the functions " + ", ".join(ARITIES) + "."


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node]) -> None:
        self.text, self.names, self.position = text, names, 0
        self.tokens = [(match.lastindex, match[match.lastindex or 0]) for match in _TOKEN.finditer(text)]

    def fail(self, problem: str, mend: str = _GRAMMAR) -> ModelError:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        return ModelError(f"{problem} in {shown!r}. {mend}")

    def peek(self) -> str:
        return self.tokens[self.position][1] if self.position < len(self.tokens) else ""

    def take(self, *words: str) -> str:
        word = self.peek()
        if word not in words:
            return ""
        self.position += 1
        return word

    def unexpected(self) -> ModelError:
        if self.peek() == "^":
            return self.fail("'^' is not arithmetic here", "Write ** for a power.")
        if self.peek() in ("<", ">"):
            return self.fail("comparisons are not arithmetic", "For ages from 1 to 5, write between(a, 1, 5).")
        return self.fail(f"unexpected {self.peek()!r}" if self.peek() else "the text ends too early")

    def sum(self, depth: int) -> Node:
        terms = [self.product(depth)]
        while sign := self.take("+", "-"):
            term = self.product(depth)
            terms.append(term if sign == "+" else Node("negate", (term,)))
        return terms[0] if len(terms) == 1 else Node("+", tuple(terms))

    def product(self, depth: int) -> Node:
        node = self.signed(depth)
        while operator := self.take("*", "/"):
            depth += 1
            node = Node(operator, (node, self.signed(depth)))
        return node

    def signed(self, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.fail(f"more than {limits.EXPRESSION_DEPTH} levels of nesting", "Simplify it, or use steps.")
        if sign := self.take("+", "-"):
            node = self.signed(depth + 1)
            return node if sign == "+" else Node("negate", (node,))
        node = self.atom(depth)
        return Node("**", (node, self.signed(depth + 1))) if self.take("**") else node

    def bracketed(self, depth: int) -> list[Node]:
        items = [self.sum(depth + 1)]
        while self.take(","):
            items.append(self.sum(depth + 1))
        if not self.take(")"):
            raise self.unexpected()
        return items

    def atom(self, depth: int) -> Node:
        if self.take("("):
            items = self.bracketed(depth)
            if len(items) > 1:
                raise self.fail("unexpected ','", "Decimals are written with a point.")
            return items[0]
        kind, word = self.tokens[self.position] if self.peek() else (None, "")
        if kind not in (1, 2):
            raise self.unexpected()
        self.position += 1
        if kind == 1:
            return constant(float(word))
        if self.take("("):
            if word not in ARITIES:
                mend = f"Write {word} * (...)." if word in self.names else suggest(word, ARITIES)
                raise self.fail(f"unknown function {word!r}", mend)
            arguments, (fewest, most) = self.bracketed(depth), ARITIES[word]
            if not fewest <= len(arguments) <= most:
                raise self.fail(f"{word} has {len(arguments)} arguments", f"It takes {fewest}.")
            return Node(word, tuple(arguments))
        if word in CONSTANTS:
            return constant(CONSTANTS[word])
        if word not in self.names:
            refused = self.names[NOT_HERE].names if NOT_HERE in self.names else frozenset()
            known = [name for name, node in self.names.items() if _NAME.fullmatch(name) and not node.names & refused]
            if (name := word.partition(".")[0]) in self.names and not any(own.startswith(f"{name}.") for own in known):
                raise self.fail("unexpected '.'", f"{name} has no values by level.")
            if word in ("a", "b"):
                raise self.fail(
                    f"the age {word!r} cannot be used", f"Names allowed here: {', '.join(known) or 'none'}."
                )
            raise self.fail(
                f"unknown name {word!r}", suggest(word, [*known, *CONSTANTS]) + " Or define it as a parameter."
            )
        return self.names[word]


def is_days(node: Node) -> bool:
    """Whether it is the constant `days`."""
    return node.operator == "number" and node.data == CONSTANTS["days"]


def names_days(tree: Node) -> bool:
    return any(map(is_days, tree.walk()))


def parse(text: str, names: Mapping[str, Node]) -> Node:
    """The tree of `text`, in which each of `names` stands for its node."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ModelError(
            f"the expression is longer than {limits.EXPRESSION_CHARACTERS} characters. Use steps or a file."
        )
    parser = _Parser(text, names)
    node = parser.sum(0)
    if parser.peek():
        raise parser.unexpected()
    return node

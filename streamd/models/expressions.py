"""Formulas in the config. They are parsed from an allowed list and never run as Python."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamd.core.errors import suggest
from streamd.core.plain import Floats

MAX_LENGTH = 4000
MAX_DEPTH = 200
"""A long sum adds to a tree's depth too. This keeps every walk far from the recursion limit."""
_MAX_NESTING = 40

CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "spow": lambda x, exponent: np.sign(x) * np.abs(x) ** exponent,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
FUNCTIONS = tuple(name for name in _OPERATIONS if name[0].isalpha() and name != "negate")
_ALIASES = {"ln": "log", "pow": "^", "signed_power": "spow"}
_RELATIONS = {"=": "=", "==": "=", "<=": "<=", "<": "<=", ">=": ">=", ">": ">="}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[<>=]=|[-+*/^(),<>=])|(?P<other>\S)"
)


class ExpressionError(ValueError):
    """A mistake in a formula. `position` counts characters from 1."""

    def __init__(self, cause: str, position: int) -> None:
        super().__init__(f"at position {position}: {cause}")
        self.position = position


@dataclass(frozen=True, slots=True)
class Node:
    """`operation` is "number", "name", "negate", one of + - * / ^, or one of FUNCTIONS."""

    operation: str
    position: int
    arguments: tuple["Node", ...] = ()
    number: float = 0.0
    name: str = ""
    depth: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in self.walk() if node.operation == "name")


@dataclass(frozen=True, slots=True)
class Relation:
    left: Node
    sign: str
    """One of =, <= and >=."""
    right: Node


def parse(text: str, names: Collection[str]) -> Node:
    """Read a formula in the given names, which hide the constants pi and e."""
    parser = _Parser(text, names)
    node = parser.sum()
    parser.finish()
    return node


def parse_relation(text: str, names: Collection[str]) -> Relation:
    """Read an equation or an inequality."""
    parser = _Parser(text, names)
    left = parser.sum()
    sign = _RELATIONS[parser.expect(_RELATIONS, "an operator, or one of =, <= and >=").text]
    right = parser.sum()
    parser.finish()
    return Relation(left, sign, right)


def evaluate(node: Node, values: Mapping[str, ArrayLike]) -> Floats:
    """Compute a formula, with broadcasting. Where it is undefined the result is NaN or infinite."""
    if node.operation == "number":
        return np.asarray(node.number)
    if node.operation == "name":
        return np.asarray(values[node.name], dtype=np.float64)
    arguments = [evaluate(argument, values) for argument in node.arguments]
    with np.errstate(all="ignore"):
        return np.asarray(_OPERATIONS[node.operation](*arguments), dtype=np.float64)


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str
    text: str
    position: int

    def unexpected(self, expected: str) -> ExpressionError:
        found = "the end" if self.kind == "end" else repr(self.text[:40])
        return ExpressionError(f"expected {expected}, got {found}", self.position)


class _Parser:
    """Recursive descent. A power binds tighter than a sign, and groups from the right."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise ExpressionError(f"a formula has at most {MAX_LENGTH} characters", MAX_LENGTH + 1)
        self._tokens = [
            _Token(str(match.lastgroup), match[0], match.start() + 1)
            for match in _TOKEN.finditer(text)
        ]
        self._tokens.append(_Token("end", "", len(text) + 1))
        self._tokens.reverse()
        self._names = names
        self._nesting = 0

    def expect(self, texts: Collection[str], expected: str) -> _Token:
        if (token := self._take(texts)) is None:
            raise self._tokens[-1].unexpected(expected)
        return token

    def finish(self) -> None:
        self.expect([""], "an operator or the end")

    def sum(self) -> Node:
        node = self._product()
        while token := self._take(("+", "-")):
            node = _apply(token.text, token, node, self._product())
        return node

    def _take(self, texts: Collection[str]) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].text in texts else None

    def _product(self) -> Node:
        node = self._signed()
        while token := self._take(("*", "/")):
            node = _apply(token.text, token, node, self._signed())
        return node

    def _signed(self) -> Node:
        self._nesting += 1
        if self._nesting > _MAX_NESTING:
            cause = f"a formula is nested at most {_MAX_NESTING} deep"
            raise ExpressionError(cause, self._tokens[-1].position)
        if token := self._take(("+", "-")):
            node = self._signed()
            node = _apply("negate", token, node) if token.text == "-" else node
        else:
            node = self._atom()
            if token := self._take(("^", "**")):
                node = _apply("^", token, node, self._signed())
        self._nesting -= 1
        return node

    def _atom(self) -> Node:
        token = self._tokens.pop()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise ExpressionError("this number is too large", token.position)
            return Node("number", token.position, number=float(token.text))
        if token.kind == "name":
            return self._call(token) if self._take(["("]) else self._name(token)
        if token.text != "(":
            raise token.unexpected("a number, a name or '('")
        node = self.sum()
        self.expect([")"], f"')' to close the '(' at position {token.position}")
        return node

    def _name(self, token: _Token) -> Node:
        if token.text in self._names:
            return Node("name", token.position, name=token.text)
        if token.text in CONSTANTS:
            return Node("number", token.position, number=CONSTANTS[token.text])
        if token.text in FUNCTIONS:
            raise self._tokens[-1].unexpected(f"'(' after {token.text}")
        known = sorted(self._names)
        hint = suggest(token.text, known) or f"; expected one of {', '.join(known[:20]) or 'pi, e'}"
        raise ExpressionError(f"unknown name {token.text[:40]!r}{hint}", token.position)

    def _call(self, token: _Token) -> Node:
        if token.text not in FUNCTIONS and token.text not in _ALIASES:
            cause = f"unknown function {token.text[:40]!r}; expected one of {', '.join(FUNCTIONS)}"
            raise ExpressionError(cause, token.position)
        operation = _ALIASES.get(token.text, token.text)
        arguments = [self.sum()]
        while self._take([","]):
            arguments.append(self.sum())
        self.expect([")"], f"',' or ')' to close {token.text}(")
        if operation in ("min", "max"):
            fits, expected = len(arguments) >= 2, "two or more arguments"
        elif operation in ("^", "spow"):
            fits, expected = len(arguments) == 2, "two arguments"
        else:
            fits, expected = len(arguments) == 1, "one argument"
        if not fits:
            cause = f"{token.text} takes {expected}, got {len(arguments)}"
            raise ExpressionError(cause, token.position)
        return _apply(operation, token, *arguments)


def _apply(operation: str, token: _Token, *arguments: Node) -> Node:
    depth = 1 + max(argument.depth for argument in arguments)
    if depth > MAX_DEPTH:
        raise ExpressionError(f"a formula chains at most {MAX_DEPTH} operations", token.position)
    return Node(operation, token.position, arguments, depth=depth)

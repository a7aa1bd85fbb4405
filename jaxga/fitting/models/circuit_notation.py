"""Parsing a circuit such as "R0-p(R1,CPE1)-W1": `-` joins in series, and `p(a,b)` in parallel."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from jaxga.fitting.models.elements import ELEMENTS
from jaxga.io.text import printable

_MOST_ELEMENTS, _DEEPEST = 64, 16
_TOKEN = re.compile(r"\s*(p\s*\(|([A-Za-z]+)[0-9_]*|\S|\Z)")


class Node(NamedTuple):
    """An element with its name, or the kind "series" or "parallel" with its members."""

    kind: str
    name: str = ""
    members: tuple["Node", ...] = ()

    @property
    def shape(self) -> str:
        """Equal for parts that differ only in their names and in the order of their members."""
        return f"{self.kind}({','.join(sorted(each.shape for each in self.members))})"

    def elements(self, by_shape: bool = False) -> Iterator["Node"]:
        if not self.members:
            yield self
        for member in sorted(self.members, key=lambda m: m.shape) if by_shape else self.members:
            yield from member.elements(by_shape)

    @property
    def parameters(self) -> list[str]:
        """An element's: "R0" alone, or "CPE1_0" and "CPE1_1"."""
        count = len(ELEMENTS[self.kind].parameters)
        return [self.name] if count == 1 else [f"{self.name}_{index}" for index in range(count)]


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Node:
    parser = _Parser(text)
    circuit = parser.series(0)
    parser.take("", "- or the end")
    return circuit


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _TOKEN.finditer(text)
        self._names: set[str] = set()
        self._count, self._token = 0, next(self._tokens)

    def series(self, depth: int) -> Node:
        members = [self._part(depth)]
        while self._skips("-"):
            members.append(self._part(depth))
        return _joined("series", members)

    def take(self, symbol: str, wanted: str) -> None:
        if not self._skips(symbol):
            found = repr(self._token[1][:20]) if self._token[1] else "the end"
            self._refuse(f"expected {wanted}, found {found}")

    def _skips(self, symbol: str) -> bool:
        if is_there := self._token[1] == symbol:
            self._token = next(self._tokens, self._token)
        return is_there

    def _part(self, depth: int) -> Node:
        word = self._token[1]
        if not (word.startswith("p") and word.endswith("(")):
            return self._element()
        if depth == _DEEPEST:
            self._refuse(f"brackets may be nested {_DEEPEST} deep")
        self._skips(word)
        branches = [self.series(depth + 1)]
        self.take(",", "a comma and a second branch")
        branches.append(self.series(depth + 1))
        while self._skips(","):
            branches.append(self.series(depth + 1))
        self.take(")", "a comma, - or )")
        return _joined("parallel", branches)

    def _element(self) -> Node:
        name, kind = self._token.group(1, 2)
        if kind is None:
            self.take("an element", "an element or p(")
        if kind not in ELEMENTS:
            self._refuse(f"unknown element {kind[:20]!r}; there are {', '.join(ELEMENTS)}")
        element = Node(kind, name)
        if self._names & {name, *element.parameters}:
            self._refuse(f"{name[:20]} is there twice; give each element its own number")
        if self._count == _MOST_ELEMENTS:
            self._refuse(f"a circuit may have {_MOST_ELEMENTS} elements")
        self._names |= {name, *element.parameters}
        self._count += 1
        self._skips(name)
        return element

    def _refuse(self, reason: str) -> NoReturn:
        at = self._token.start(1)
        before, after = printable(self._text[max(at - 50, 0) : at]), printable(self._text[at:][:25])
        raise ValueError(
            f"character {at + 1} of the circuit: {reason}\n"
            f"  {before}{after}\n  {' ' * len(before)}^"
        )


def _joined(kind: str, members: list[Node]) -> Node:
    flat = [each for m in members for each in (m.members if m.kind == kind else [m])]
    return flat[0] if len(flat) == 1 else Node(kind, members=tuple(flat))

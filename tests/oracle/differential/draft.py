"""A case under construction, and the template language that the families are written in.

In a template, `<<a;b;c>>` is one of its alternatives, `<<?a;b>>` is an extra that small cases mostly leave out,
`$rule` is one of that rule's templates, and `$.` is the prefix of one of the streams in scope.
Deep in an expression `$rule` becomes `$rule0` where there is one, which ends the recursion.
"""

import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
Rules = dict[str, list[str]]

INNERMOST_CHOICE = re.compile(r"<<(?!<)(\??)((?:(?!<<).)*?)>>")
REFERENCE = re.compile(r"\$(\.|[a-z_]+0?)")
SIZES = {"small": (0.1, 1), "medium": (0.4, 2), "large": (0.7, 3)}


def rules(**alternatives: str) -> Rules:
    """Makes rules from texts that hold one template to a line."""
    return {name: [line.strip() for line in text.strip().splitlines()] for name, text in alternatives.items()}


@dataclass
class Statement:
    text: str
    annotations: str
    in_context: bool


class Draft:
    def __init__(self, seed: str, grammar: Rules) -> None:
        self.random = random.Random(seed)
        self.grammar = dict(grammar)
        self.size = self.pick("small", "small", "medium", "medium", "large")
        self.richness, self.depth = SIZES[self.size]
        self.statements: list[Statement] = []
        self.context = ""
        self.context_columns: list[str] = []
        self.late_module = ""
        self.redeploys = False
        self.queries: list[str] = []
        self.any_order = False

    def pick(self, *options: T) -> T:
        return self.random.choice(options)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def extra(self, weight: float = 1.0) -> bool:
        """Whether to add an optional feature."""
        return self.chance(self.richness * weight)

    def say(self, template: str, scope: Sequence[str] = ("",), depth: int = 0) -> str:
        def choose(choice: re.Match[str]) -> str:
            return "" if choice[1] and not self.extra() else self.pick(*choice[2].split(";"))

        def expand(reference: re.Match[str]) -> str:
            name = reference[1]
            if name == ".":
                return self.pick(*scope)
            if name + "0" in self.grammar and (depth >= self.depth or self.chance(0.3)):
                name += "0"
            return self.say(self.pick(*self.grammar[name]), scope, depth + 1)

        while INNERMOST_CHOICE.search(template):
            template = INNERMOST_CHOICE.sub(choose, template)
        return REFERENCE.sub(expand, template)

    def several(self, template: str, scope: Sequence[str] = ("",)) -> list[str]:
        return [self.say(template, scope) for _ in range(self.random.randint(1, self.depth))]

    def add(self, template: str, scope: Sequence[str] = ("",), annotations: str = "", in_context: bool = True) -> None:
        self.statements.append(Statement(self.say(template, scope), annotations, in_context))

    def observe(self, template: str, scope: Sequence[str] = ("",), annotations: str = "") -> None:
        """Adds a statement whose rows are compared."""
        self.add(template, scope, f"@name('s{len(self.statements)}') {annotations}")

    def columns(self, expressions: Sequence[str]) -> str:
        chosen = [*expressions, *(column for column in self.context_columns if self.chance(0.6))]
        return ", ".join(f"{expression} as c{index}" for index, expression in enumerate(chosen))

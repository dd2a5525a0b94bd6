"""The families of cases, and how one case is put together from its family and seed."""

import re
from collections.abc import Callable

from . import (
    contexts,
    expressions,
    joins,
    modules,
    names,
    patterns,
    recognize,
    same_event,
    selects,
    stores,
    streams,
    subqueries,
    trace,
    windows,
)
from .draft import Draft

GRAMMAR = expressions.RULES | windows.RULES | selects.RULES | patterns.RULES | joins.RULES | stores.RULES


def in_context(draft: Draft) -> None:
    single = [selects.aggregates, selects.output, selects.output, windows.windows, recognize.recognize]
    several = [patterns.patterns, joins.joins, subqueries.subqueries, stores.named_windows, stores.tables]
    family = draft.pick(*single, *single, *several, streams.variables, streams.split)
    contexts.declare(draft, single_stream=family in single)
    family(draft)


FAMILIES: dict[str, Callable[[Draft], None]] = {
    "expressions": expressions.expressions,
    "windows": windows.windows,
    "aggregates": selects.aggregates,
    "output": selects.output,
    "patterns": patterns.patterns,
    "match_recognize": recognize.recognize,
    "joins": joins.joins,
    "subqueries": subqueries.subqueries,
    "named_windows": stores.named_windows,
    "tables": stores.tables,
    "contexts": in_context,
    "streams": streams.streams,
    "names": names.names,
    "modules": modules.modules,
    "same_event": same_event.same_event,
}


def module(draft: Draft) -> list[str]:
    statements = [f"create context Ctx {draft.context}"] if draft.context else []
    for statement in draft.statements:
        context = "context Ctx " if draft.context and statement.in_context else ""
        statements.append(statement.annotations + context + statement.text)
    mentioned = set(re.findall(r"\w+", " ".join([*statements, *draft.queries, draft.late_module])))
    declarations = [line for name, lines in expressions.DECLARATIONS.items() if name in mentioned for line in lines]
    return declarations + statements


def deployment(statements: list[str]) -> str:
    return "deploy" + "".join(f"\n  {statement};" for statement in statements)


def case(family: str, seed: int, number: int) -> str:
    name = f"{family} {seed}.{number}"
    draft = Draft(name, GRAMMAR)
    FAMILIES[family](draft)
    rules = deployment(module(draft))
    lines = [f"case {name} {draft.size}", *(["order any"] if draft.any_order else []), deployment(trace.SCHEMAS), rules]
    return "\n".join([*lines, *trace.steps(draft, rules)]) + "\n\n"

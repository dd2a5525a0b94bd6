"""Row pattern recognition."""

from .draft import Draft

QUANTIFIERS = ("", "", "", "", "+", "+", "*", "?", "+?", "*?", "??", "{2}", "{1,2}", "{2,}")
SKIPS = "<<; after match skip past last row; after match skip to next row; after match skip to current row>>"


def clause(draft: Draft) -> str:
    names = list("pqrs"[: draft.random.randint(2, min(4, draft.depth + 2))])
    quantifiers = {name: draft.pick(*QUANTIFIERS) for name in names}
    quantifiers[draft.pick(*names)] = draft.pick("", "", "+")
    terms = [name + quantifiers[name] for name in names]
    repeated = {name for name in names if quantifiers[name] not in ("", "?", "??")}
    if draft.extra():
        at = draft.random.randrange(len(names) - 1)
        left, right = terms[at : at + 2]
        group = draft.pick(f"({left} | {right})", f"({left} {right})", f"match_recognize_permute({left}, {right})")
        if group.startswith("(") and draft.chance(0.5):
            group += draft.pick("+", "{2}", "*" if len(names) > 2 else "+")
            repeated.update(names[at : at + 2])
        terms[at : at + 2] = [group]

    measures = []
    definitions: list[str] = []
    for index, name in enumerate(names):
        many = "<<first(@.id);last(@.id);count(@.id);sum(@.v);max(@.d);@[0].id;@[1].id;@.selectFrom(e => e.id)>>"
        measures.append(draft.say(many if name in repeated else "@.id").replace("@", name))
        condition = draft.say("$bool" if draft.extra(0.4) else "$bool0", (f"{name}.",))
        if draft.extra(0.4):
            condition = draft.say(f"{name}.v <<>=;<;!=>> prev({name}.v<<;, 2>>)")
        elif index and draft.extra():
            other = names[index - 1]
            other += "[0]" if other in repeated else ""
            condition = draft.say(f"{name}.<<v >= {other}.v;v < {other}.v;k = {other}.k>>")
        if not definitions or draft.chance(0.85):
            definitions.append(f"{name} as {condition}")
    every_match = " all matches" if draft.extra(0.6) else ""
    draft.any_order = True
    interval = " interval $period<<; or terminated>>" if draft.extra(0.6) else ""
    return draft.say(
        f"match_recognize (<<?partition by <<k;g;g>> >>measures {draft.columns(measures)}{every_match}{SKIPS} "
        f"pattern ({' '.join(terms)}){interval} define {', '.join(definitions)})"
    )


def recognize(draft: Draft) -> None:
    draft.observe(f"select * from A<<?#length(4);#time(3 sec);#time($period);#keepall;(v != 4)>> {clause(draft)}")

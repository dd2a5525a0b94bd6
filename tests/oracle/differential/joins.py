"""Joins of two or three streams: inner, outer and unidirectional."""

from .draft import Draft, rules
from .selects import KINDS, select
from .windows import Source, window

RULES = rules(joined="<<#length($n);#length(3);#time($period);#time(3 sec);#keepall;#lastevent;#unique(k)>>")


def equality(draft: Draft, left: str, right: str) -> str:
    return draft.say(f"<<{left}.k = {right}.k;{left}.g = {right}.g;{left}.k = {right}.k and {left}.g = {right}.g>>")


def correlation(draft: Draft, left: str, right: str) -> str:
    """A condition between two streams, of each shape that an index might serve."""
    if draft.chance(0.6):
        return equality(draft, left, right)
    shapes = (
        "@.v $compare %.v;@.v between %.v - 2 and %.v + 2;@.v in (%.v:%.d];@.k is %.k;@.v = %.d;@.g in (%.g, %.v);"
        "@.k = %.k and @.v <= %.v;(@.k = %.k or @.v = %.v);@.v + 1 = %.g * 2;@.v not between %.g and %.v"
    )
    return draft.say(f"<<{shapes}>>").replace("@", left).replace("%", right)


def join(draft: Draft) -> Source:
    aliases = "abc" if draft.extra(0.7) else "ab"
    driver = draft.pick(*aliases) if draft.chance(0.2) else ""
    streams = []
    for alias in aliases:
        text = draft.say(alias.upper() + ("($bool)" if draft.extra(0.3) else ""))
        if alias == driver:
            streams.append(f"{text} as {alias} unidirectional")
        else:
            streams.append(f"{text}{window(draft)[0] if draft.extra(0.5) else draft.say('$joined')} as {alias}")
    pairs = [(alias, draft.pick(*aliases[:index])) for index, alias in enumerate(aliases) if index]
    if draft.chance(0.5):
        conditions = [correlation(draft, *pair) for pair in pairs if draft.chance(0.9)]
        text = ", ".join(streams) + (" where " + " and ".join(conditions) if conditions else "")
    else:
        text = streams[0]
        for joined, pair in zip(streams[1:], pairs, strict=True):
            text += draft.say(f" <<left outer;right outer;full outer;inner>> join {joined} on ")
            text += equality(draft, *pair)
    return Source(text, tuple(f"{alias}." for alias in aliases), ordered=False)


def joins(draft: Draft) -> None:
    source = join(draft)
    if draft.chance(0.08):
        polled = "pattern [every timer:interval($period)] unidirectional, A$joined as a"
        matched = "pattern [every x=A -> y=C(k = x.k)]$sliding as p, B$joined as b where p.x.g = b.g"
        text, scope = draft.pick((polled, ("a.",)), (matched, ("p.x.", "p.y.", "b.")))
        source = Source(draft.say(text), scope, ordered=False)
    draft.observe(select(draft, source, kind=draft.pick("unaggregated", draft.pick(*KINDS))))

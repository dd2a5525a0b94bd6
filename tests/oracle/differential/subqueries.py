"""Subqueries of each kind, in each clause that may hold one."""

from .draft import Draft
from .joins import correlation
from .windows import window


def inner(draft: Draft, outer: str, store: str) -> str:
    """The `from` and `where` of a subquery, over a store if one is named."""
    source = store or "B<<?($bool0)>>" + (window(draft)[0] if draft.extra(0.6) else "$joined")
    conditions = [correlation(draft, "i", outer)] if draft.chance(0.6) else []
    if draft.extra(0.4):
        conditions.append(draft.say("$bool", ("i.",)))
    return draft.say(f"from {source} as i") + (" where " + " and ".join(conditions) if conditions else "")


def condition(draft: Draft, outer: str, store: str = "") -> str:
    rest = inner(draft, outer, store)
    return draft.say(
        draft.pick(
            f"<<;not >>exists (select * {rest})",
            f"{outer}.v <<;not >>in (select i.<<v;d;g>> {rest})",
            f"{outer}.k <<;not >>in (select i.k {rest})",
            f"{outer}.v $compare <<any;all;some>> (select i.<<v;d>> {rest})",
            f"{outer}.v $compare (select <<i.v;avg(i.v);max(i.d);count(*)>> {rest})",
            f"{outer}.v <<in;> all;<= any>> (select sum(i.v) {rest} group by i.k)",
        )
    )


def value(draft: Draft, outer: str, store: str = "") -> str:
    rest = inner(draft, outer, store)
    return draft.say(
        draft.pick(
            f"(select <<i.id;$number;i.v + {outer}.v>> {rest})",
            f"(select <<count(*);sum(i.v);max(i.d);avg(i.v);count(distinct i.k);median(i.v)>> {rest})",
            f"(select sum(i.v) {rest} having <<count(*) > 1;sum(i.v) > {outer}.v>>)",
            f"(select <<i.id as id, i.k as k;count(*) as n, min(i.v) as low>> {rest})",
            f"(select i.k as k, sum(i.v) as total {rest} group by i.k)<<;.countOf();.sumOf(r => r.total)>>",
            f"(select * {rest})<<;.countOf(e => e.v > 3);.sumOf(e => e.v);.selectFrom(e => e.id).orderBy()>>",
            f"(select i.v {rest}).<<sumOf();max();countOf();anyOf(n => n > {outer}.v)>>",
            f"({condition(draft, outer, store)})",
        ),
        ("i.",),
    )


def reader(draft: Draft, store: str = "", stream: str = "A") -> str:
    """A statement over `stream` with a subquery somewhere in it."""
    place = draft.pick("select", "select", "select", "where", "where", "filter", "pattern", "having", "join")
    test = condition(draft, "o", store)
    if place == "select":
        columns = draft.columns(["o.id", *(value(draft, "o", store) for _ in range(draft.pick(1, draft.depth)))])
        return f"select <<;irstream >>{columns} from {stream}<<?$sliding;#length_batch(2)>> as o"
    draft.any_order = True
    return {
        "where": f"select <<;irstream >>o.id as id from {stream}<<?$sliding>> as o where {test}",
        "filter": f"select <<;irstream >>o.id as id from {stream}({test})<<?$sliding>> as o",
        "pattern": f"select o.id as id from pattern [every o={stream}({test})<<; -> timer:interval(1 sec)>>]",
        "having": f"select o.id as id, count(*) as n from {stream}$sliding as o having {test}",
        "join": f"select o.id as o, c.id as c from {stream}$joined as o, C$joined as c where o.k = c.k and {test}",
    }[place]


def subqueries(draft: Draft) -> None:
    draft.observe(reader(draft))

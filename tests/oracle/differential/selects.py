"""Select statements over any source: the five kinds of aggregation, crossed with the forms of `output`."""

from .draft import Draft, rules
from .windows import Source, stream

RULES = rules(
    aggregate0="<<count(*);sum($.v);max($.v);avg($.d);min($.d)>>",
    aggregate="""
        <<count;sum;avg;min;max;median;avedev>>(<<;;distinct >>$number)
        <<count;min;max>>(<<;distinct >>$.k)
        <<sum;avg;count>>($number, <<;filter: >>$bool)
        <<count(*, $bool);fmax($.v, $bool);fmin($.d, $bool);max($.v, filter: $bool)>>
        <<maxever;minever;countever>>($.v)
        <<countever(*);stddev($.id);leaving()>>
        (sum($.v) <<+;-;*>> count(*))
    """,
    access="""
        <<first;last;firstever;lastever>>(<<id;v;k>><<;;, filter: $bool0>>)
        <<first;last;nth>>(<<id;v>>, <<0;1;2>>)
        <<window(id);window(v);window(id, filter: $bool0);window(v).sumOf();window(*).countOf(e => e.v > 3)>>
        <<maxby;minby;maxbyever;minbyever>>(<<v;d;v, id>>).id
        sorted(<<v;v desc;k, d desc>>, id).selectFrom(e => e.id)
        <<first(*);last(*);rate(2 sec);rate(ts);rate(ts, id)>>
    """,
    local="<<count(*;sum(v;max(d>>, group_by: <<();k;g;(k, g)>>)",
    having="<<count(*) > 1;count(*) < 3;sum($.v) > 6;max($.v) >= 5;avg($.d) < 5>>",
    rate="""
        every $period
        every $period
        every $period
        every $n events
        every $n events
        at (*, *, *, *, *, <<*/2;*/3;[1, 4, 5, 9]>>)
        when <<count_insert >= 2;count_insert > 2;count_remove >= 1;count_insert + count_remove > 3>>
        when <<ready then set ready = false;current_timestamp - last_output_timestamp >= 2000 or count_insert > 2>>
    """,
)

KINDS = ("unaggregated", "fully aggregated", "aggregated", "row per group", "grouped row per event")


def output_clause(draft: Draft, modes: list[str]) -> str:
    mode = draft.pick(*modes)
    after = draft.say("after <<$period;$n events>> ") if draft.extra(0.3) else ""
    if after and draft.chance(0.3):
        return f" output {after.strip()}"
    if draft.context and draft.chance(0.5) and (" end " in draft.context or "terminated" in draft.context):
        return draft.say(f" output {mode}<<;;every $period and ;when count_insert > 1 and >>when terminated")
    return draft.say(f" output {after}{mode}$rate")


def select(draft: Draft, source: Source, limited: float = 0.0, kind: str = "") -> str:
    """A select over the source; `limited` is the least chance of an output clause."""
    scope = source.scope
    kind = kind or draft.pick(*KINDS)
    per_event = kind in ("unaggregated", "aggregated", "grouped row per event")
    plain = source.ordered and scope == ("",)
    keys: list[str] = []
    grouping = ""
    if kind in ("row per group", "grouped row per event"):
        keys = draft.say("<<$.k;$.k;$.g;$.k|$.g;$.v % 2>>", scope).split("|")
        grouping = " group by " + ", ".join(keys)
    identity = [f"{prefix}id" for prefix in scope] if per_event else []
    expressions = [*identity, *keys]
    if kind == "row per group" and draft.extra(0.4):
        keys = [f"{scope[0]}k", f"{scope[-1]}g"]
        first, second = keys
        both = f"{first}, {second}"
        sets = f"rollup({both});cube({both});{first}, rollup({second});grouping sets({first}, ({both}), ())"
        grouping = draft.say(f" group by <<{sets}>>")
        expressions = [*keys, draft.say(f"<<grouping({second});grouping_id({both})>>")]
        keys = []
    if kind != "unaggregated":
        choices = "<<$aggregate;$aggregate;$access>>" if plain and source.retains else "$aggregate"
        expressions += draft.several(choices, scope)
        if plain and "(" not in grouping and kind != "fully aggregated" and draft.extra(0.2):
            expressions.append(draft.say("$local"))
    elif draft.extra():
        expressions.append(draft.say("<<$number;$string;$bool>>", scope))

    text = f"{draft.columns(expressions)} from {source.text}"
    if " where " not in source.text and draft.extra(0.5):
        text += draft.say(" where $bool", scope)
    text += grouping
    if kind != "unaggregated" and draft.extra(0.6):
        text += draft.say(" having $having", scope)
    if draft.chance(limited) or draft.extra(0.4):
        modes = ["", "all ", "snapshot "]
        if source.ordered or not per_event:
            modes += ["first ", "last "]
        text += output_clause(draft, modes)
    total_order = identity or keys
    if total_order and draft.extra(0.6):
        leading = [f"c{len(expressions) - 1}"] if kind == "unaggregated" and draft.chance(0.5) else []
        text += " order by " + ", ".join(key + draft.pick("", " desc") for key in [*leading, *total_order])
        text += draft.say("<<;; limit $n; limit 2 offset 1>>")
    elif grouping:
        draft.any_order = True
    draft.any_order |= not source.ordered
    removals = source.retains and "snapshot" not in text and draft.chance(0.08)
    return draft.say(f"select {'rstream ' if removals else '<<;irstream >>'}{text}")


def aggregates(draft: Draft) -> None:
    if draft.chance(0.06):
        source = stream(draft)
        draft.any_order = True
        limit = "<<; output every $period; output snapshot every $period; output all every 3 events>>"
        draft.observe(f"select <<;irstream >>distinct <<k;k, g;g, count(*) as n>> from {source.text}{limit}")
    else:
        draft.observe(select(draft, stream(draft), kind=draft.pick(*KINDS[1:])))


def output(draft: Draft) -> None:
    draft.observe(select(draft, stream(draft), limited=1.0))

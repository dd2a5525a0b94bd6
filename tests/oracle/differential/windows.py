"""Data windows, alone and combined, and the functions that look into them."""

from dataclasses import dataclass

from .draft import Draft, rules

RULES = rules(
    sliding="""
        #length($n)
        #time($period)
        #time($period)
        <<#keepall;#lastevent;.win:length($n);.win:time($period)>>
    """,
    batch="""
        #length_batch($n)
        #time_batch($period<<;;, 500L;, 'FORCE_UPDATE';, 'START_EAGER';, 0L, 'FORCE_UPDATE, START_EAGER'>>)
        #time_length_batch($period, $n<<;;, 'FORCE_UPDATE';, 'START_EAGER'>>)
        #ext_timed_batch(ts, $period<<;, 500L>>)
        #expr_batch(<<current_count >= $n;sum(v) > 9;newest_event.k != oldest_event.k;v > 6>><<;, false;, true>>)
    """,
    special="""
        #time_accum($period)
        #ext_timed(ts, $period)
        <<#firstlength($n);#firsttime($period);#firstevent>>
        #sort($n, <<v;v desc;d desc, id;k, v desc>>)
        #rank(<<k;k, g>>, $n, <<v;v desc;d desc, id>>)
        <<#time_order(old, $period);#timetolive(old + 2000)>>
        #expr(<<current_count <= $n;sum(v) < 14;newest_timestamp - oldest_timestamp < 2000>>)
        #expr(<<newest_event.k = oldest_event.k;newest_event.id - oldest_event.id < 3;count(distinct k) < 3>>)
    """,
    hashed="#<<unique;unique;firstunique>>(<<k;k;g;k, g;v % 3>>)",
    member="<<#length($n);#time($period);$hashed;#sort($n, v, id);#firstlength(4);#time_accum($period)>>",
    combined="""
        #groupwin(<<k;k;g;k, g>>)<<#length($n);#time($period);#length_batch(2);#time_batch($period);$special>>
        $member$member
        $member$member retain-union
        $hashed<<#length_batch($n);#time_batch($period)>>
        #groupwin(k)#length(2)#time($period)<<; retain-union>>
    """,
    previous="""
        <<prev;prevtail>>(<<;0, ;1, ;2, >><<id;v;k>>)
        <<prevcount(id);prevwindow(id);prev(g, id)>>
        prior(<<0;1;1;2>>, <<id;v>>)
    """,
)


@dataclass
class Source:
    """What follows `from`. It is `ordered` if the language fixes the order of its rows."""

    text: str
    scope: tuple[str, ...] = ("",)
    ordered: bool = True
    retains: bool = True


def window(draft: Draft) -> tuple[str, bool]:
    """A window, and whether it keeps its rows in a defined order."""
    kind = draft.pick("sliding", "sliding", "sliding", "batch", "batch", "special", "hashed")
    if draft.extra(0.4):
        kind = "combined"
    return draft.say(f"${kind}"), kind not in ("hashed", "combined")


def stream(draft: Draft, name: str = "A") -> Source:
    filtered = name + (draft.say("($bool)") if draft.extra(0.5) else "")
    if draft.chance(0.12):
        return Source(filtered, retains=False)
    text, ordered = window(draft)
    return Source(filtered + text, ordered=ordered)


def windows(draft: Draft) -> None:
    kind = draft.pick("sliding", "batch", "batch", "special", "special", "hashed", "combined", "combined")
    draft.any_order |= kind in ("hashed", "combined")
    if draft.chance(0.15):
        view, column = draft.pick(
            ("size", "size"),
            ("uni(<<v;d>>)", "<<datapoints;total;average;stddev;stddevpa;variance>>"),
            ("weighted_avg(d, v)", "average"),
            ("linest(id, d)", "<<slope;YIntercept;XAverage;YSum;n;sumXY;YVariance>>"),
            ("correl(id, d)", "correlation"),
        )
        columns = draft.columns(draft.several(column))
        draft.observe(f"select <<;irstream >>{columns} from A<<;#groupwin(k)#length(3);$sliding;$batch>>#{view}")
        draft.any_order = True
        return
    expressions = ["id"]
    if kind not in ("hashed", "combined") and draft.chance(0.4):
        expressions += draft.several("$previous")
    if draft.extra(0.3):
        expressions.append("istream()")
    selector = "<<irstream;irstream;irstream;rstream;istream>>"
    draft.observe(f"select {selector} {draft.columns(expressions)} from A<<?($bool)>>${kind}<<? where $bool>>")

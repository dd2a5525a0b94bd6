"""Statements that feed other statements: insert into, split, update istream, variants, variables, containment."""

from .draft import Draft
from .selects import select
from .windows import Source, stream

ALL_COLUMNS = "id, k, g, v, d, ts, old"


def chain(draft: Draft) -> None:
    projection = f"<<*;{ALL_COLUMNS};id, k, g, $int as v, d, ts, old;*, v + 1 as more>>"
    draft.add(f"insert <<;;rstream ;irstream >>into Mid select {projection} from A<<$sliding;$batch;($bool)>>")
    draft.observe(select(draft, stream(draft, "Mid")))


def aggregate_chain(draft: Draft) -> None:
    draft.add("insert into Mid select k, sum(v) as total, count(*) as n from A$sliding group by k order by k")
    draft.observe("select <<*;irstream k, total;max(total) as top;sum(n) as n>> from Mid<<?(n > 1)>><<;#length(2)>>")


def diamond(draft: Draft) -> None:
    first, second = draft.random.sample(range(1, 5), 2)
    draft.add("insert into Mid select id, 'long' as path from A<<?($bool)>>", annotations=f"@Priority({first}) ")
    draft.add("insert into Merged select id, 'short' as path from A<<?($bool)>>", annotations=f"@Priority({second}) ")
    draft.add("insert into Merged select id, path from Mid")
    draft.observe("select id, path, prior(1, path) as earlier from Merged")


def split(draft: Draft) -> None:
    branches = [
        f"insert into <<East;West>> select id, {index} as branch<< where $bool; where $bool0;>>"
        for index in range(draft.depth + 1)
    ]
    draft.add("create schema East(id int, branch int)", in_context=False)
    draft.add("create schema West(id int, branch int)", in_context=False)
    draft.observe(f"on A<<?($bool0)>> {' '.join(branches)}<<; output first; output all>>")
    draft.add("select * from East", annotations="@name('east') ", in_context=False)
    draft.add("select * from West", annotations="@name('west') ", in_context=False)


def update(draft: Draft) -> None:
    draft.add("insert into Mid select * from A")
    for priority in draft.random.sample(range(1, 5), draft.pick(1, draft.depth)):
        change = "<<v = $int;k = $string;v = g, g = v;d = $double>>"
        annotations = f"@Priority({priority}) " + ("@Drop " if draft.extra(0.2) else "")
        draft.add(f"update istream Mid set {change}<<; where $bool>>", annotations=annotations, in_context=False)
    draft.observe("select id, k, g, v, d from Mid<<?($bool0)>>")


def variant(draft: Draft) -> None:
    draft.add("create variant schema Either as A, B", in_context=False)
    draft.add("insert into Either select * from A<<?($bool)>>")
    draft.add("insert into Either select * from B")
    draft.observe(select(draft, Source(draft.say("Either$sliding")), kind=draft.pick("unaggregated", "aggregated")))


def inheritance(draft: Draft) -> None:
    draft.add("create schema Child(more int) <<inherits;inherits;copyfrom>> B", in_context=False)
    draft.add(f"insert into Child select {ALL_COLUMNS}, v as more from A")
    draft.observe(select(draft, stream(draft, "B")))


def variables(draft: Draft) -> None:
    draft.add("create variable int total = <<0;5;null>>")
    draft.add("create variable string seen = 'x'")
    change = "<<total = total + v;total = $int, seen = k;seen = seen || k;total = (select max(v) from C#length(2))>>"
    draft.observe(f"on <<A;B>><<?($bool0)>> set {change}", annotations=f"@Priority({draft.pick(1, 3)}) ")
    reader = "<<A;A(v > total);A(k = seen);A where v < total;A#length(2);A#expr(current_count <= total)>>"
    draft.observe(f"select <<;irstream >>id, total, seen from {reader}", annotations="@Priority(2) ")


def drop(draft: Draft) -> None:
    for priority in draft.random.sample(range(5), draft.depth + 1):
        annotations = f"@Priority({priority}) " + draft.pick("", "@Drop ")
        draft.observe("select id from A($bool)<<? where $bool0>>", annotations=annotations)


def contained(draft: Draft) -> None:
    parts = "R<<?($bool0)>>[<<;select id, sku, qty, cost from >>parts<<? where qty > 1; where cost < 3>>]"
    columns = "<<sku, qty;count(*) as n, sum(qty) as total;sku, max(cost) as top>>"
    draft.observe(f"select <<;irstream >>{columns} from {parts}<<?$sliding;#length_batch(3)>>")


def streams(draft: Draft) -> None:
    kinds = (chain, chain, aggregate_chain, diamond, split, update, variant, inheritance, variables, drop, contained)
    draft.pick(*kinds)(draft)

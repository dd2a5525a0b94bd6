"""How things are named: unaliased columns, dynamic and mapped properties, aliases and declared expressions."""

from .draft import Draft
from .subqueries import value


def unaliased(draft: Draft) -> None:
    draft.observe("select <<$rich from R;$rich from R;$bool from A;$aggregate from A;$access from A#length(3)>>")


def unaliased_subquery(draft: Draft) -> None:
    draft.observe(f"select o.id, {value(draft, 'o')} from A as o")


def dynamic(draft: Draft) -> None:
    draft.add("create variant schema Anything as *")
    draft.add("insert into Anything select * from A")
    draft.add("insert into Anything select * from R")
    properties = "<<v?;k?;s?;main?.qty;main.sku?;nums[1]?;parts[0]?.cost;missing?>>"
    uses = f"<<{properties};exists({properties});typeof({properties});cast({properties}, string);typeof(e)>>"
    condition = "<<?(cast(v?, int) > 3);(exists(s?));(k? = 'x')>>"
    draft.observe(f"select {draft.columns(draft.several(uses))} from Anything{condition}<<?$sliding>> as e")


def mapped(draft: Draft) -> None:
    draft.add("create schema Priced(id int, k string, costs java.util.Map)")
    draft.add("insert into Priced select id, k, $parts.toMap(p => p.sku, p => p.cost) as costs from R")
    uses = "<<costs($key);costs(k);costs.x?;cast(costs('y'), double) + id;k in (costs);costs.size()>>"
    draft.observe(f"select {draft.columns(draft.several(uses))} from Priced<<?(costs('x') is not null)>>")


def declared(draft: Draft) -> None:
    draft.add("create expression wanted alias for { $bool }")
    draft.add("create expression score { e => $number }", scope=("e.",))
    draft.observe(
        draft.pick(
            "select id, score(a) from A(wanted) as a",
            "select irstream sum(score(a)) as total from A$sliding as a where wanted",
            "select a.id as id, score(b) as points from pattern [every (a=A(wanted) -> b=B(score(b) > score(a)))]",
            "select score(a) - score(b) as gap from A#lastevent as a, B#lastevent as b",
            "select id, (select max(score(b)) from B(wanted)$sliding as b) as top from A",
            "expression total alias for { $aggregate } select total as figure from A(wanted)$sliding",
        )
    )


def names(draft: Draft) -> None:
    draft.pick(unaliased, unaliased, unaliased, unaliased_subquery, dynamic, mapped, declared)(draft)

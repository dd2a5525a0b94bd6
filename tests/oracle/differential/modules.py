"""Modules that come and go in mid stream, over state that stays."""

from . import contexts
from .draft import Draft
from .selects import select
from .windows import Source, stream


def over_window(draft: Draft) -> str:
    draft.add("create window W$sliding as A")
    draft.add("insert into W select * from A")
    if draft.chance(0.6):
        return select(draft, Source(draft.say("W<<?($bool0)>>")))
    draft.add("create schema Found(id int, cause int)")
    draft.observe("select * from Found")
    return draft.say("on B as t insert into Found select w.id as id, t.id as cause from W as w<< where w.k = t.k;>>")


def over_table(draft: Draft) -> str:
    draft.add("create table T(k string primary key, total sum(int))")
    draft.observe("select <<T[k].total;(select sum(total) from T)>> as seen from B")
    return draft.say("into table T select sum(v) as total from A<<?$sliding>> group by k")


def in_context(draft: Draft) -> str:
    contexts.declare(draft, single_stream=True)
    if draft.chance(0.7):
        draft.observe("select count(*) as n from A")
    return "context Ctx " + select(draft, stream(draft))


def alone(draft: Draft) -> str:
    draft.observe("select count(*) as n from A")
    return select(draft, stream(draft))


def modules(draft: Draft) -> None:
    draft.any_order = True
    draft.late_module = "@name('late') " + draft.pick(over_window, over_table, in_context, in_context, alone)(draft)
    draft.redeploys = True

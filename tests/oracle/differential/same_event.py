"""One event both changes a table, a named window or a variable, and is read against it by other statements."""

from .draft import Draft

UPSERT = "when matched then update set n = w.n + 1 when not matched then insert select k, 1 as n"


def shared(draft: Draft) -> tuple[list[str], str]:
    """Declares the state. Gives the statements that change it, and its count for the key of the event called `@`."""
    kind = draft.pick("aggregates", "table", "window", "variable")
    if kind == "variable":
        draft.add("create variable int total = 0")
        return ["on A<<?(v > 2)>> set total = total + 1", "on A(total > 2) set total = 0"], "total"
    searched = "(select w.n from W as w where w.k = @.k)"
    if kind == "aggregates":
        draft.add("create table W(k string primary key, n count(*))")
        feed = "into table W select count(*) as n from A<<?(v > 2)>><<;#length(3);#time(2 sec)>> group by k"
        return [feed], f"<<W[@.k].n;{searched}>>"
    changes = [f"on A<<?(v > 2)>> as t merge W as w where w.k = t.k {UPSERT}"]
    changes.append("on A(v > 5) as t <<delete from W as w;update W as w set n = 0>> where w.k = t.k")
    if kind == "window":
        draft.add("create window W#unique(k) as (k string, n int)")
        return changes, searched
    draft.add("create table W(k string primary key, n int)")
    return changes, f"<<W[@.k].n;{searched}>>"


def reader(draft: Draft, count: str) -> str:
    test = f"{count} <<= 1;> 1;is null;is not null;< 3>>"
    selects = [
        f"select e.id as id, {count} as n from A({test}) as e",
        f"select e.id as id from A as e where {test}",
        f"select count(*) as n from A({test})$sliding as e",
        f"select e.id as id, b.id as b from A({test})#lastevent as e, A#length(2) as b where e.k = b.k",
    ]
    patterns = [
        f"select e.id as id from pattern [every e=A({test})]",
        f"select e.id as id, b.id as b from pattern [every e=A -> b=A(k = e.k, {test})]",
        f"select e.id as id from pattern [every e=A -> (timer:interval(2 sec) and not A({test}))]",
    ]
    # In a pattern, Esper cannot compile a correlated subquery, and is wrong about a table that a tag indexes.
    usable = [] if "select" in count else [pattern.replace("@.", "") for pattern in patterns]
    return draft.pick(*selects, *usable).replace("@", "e")


def same_event(draft: Draft) -> None:
    draft.any_order = True
    if draft.extra(0.6):
        draft.context = draft.say("<<partition by g from A;start A(v < 5) end after 3 sec>>")
    writers, count = shared(draft)
    writers = writers[: draft.pick(1, 2)]
    readers = [reader(draft, draft.say(count)) for _ in range(draft.depth + 1)]
    priorities = draft.random.sample(range(1, 9), len(writers) + len(readers))
    for text in writers:
        draft.add(text, annotations=f"@Priority({priorities.pop()}) ")
    for text in readers:
        draft.observe(text, annotations=f"@Priority({priorities.pop()}) ")

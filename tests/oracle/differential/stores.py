"""Named windows and tables: fed by A, changed by B, read by C."""

from . import recognize, subqueries
from .draft import Draft, rules
from .joins import correlation
from .selects import select
from .windows import Source, window

RULES = rules(
    assignment="<<v = w.v + 1;v = t.v;d = w.d + t.d;v = t.v, d = w.v + initial.v;v = $int>>",
    trigger="B<<?($bool0)>> as t",
    action="""
        when matched<<? and $bool>> then update set $assignment<<? where $bool0>>
        when matched<< and $bool0;>> then delete<<? where $bool0>>
        when matched then update set $assignment then insert into Log select w.id as id, t.id as cause
        when not matched<<? and t.v > 3>> then insert select <<*;id, k, g, v, ts, old;id, k, g, 0 as v, ts, old>>
        when not matched then insert (id, k, g, d) select t.id, t.k, t.g, t.d<<? where t.v < 7>>
    """,
    stored="id int, k string, g int, v int, d double, ts long, old long",
)

# A table column's declaration, and the aggregate that feeds it.
COLUMNS = (
    ("count(*)", "count(*)"),
    ("sum(int)", "sum(v)"),
    ("avg(double)", "avg(d)"),
    ("max(int)", "max(v)"),
    ("minever(double)", "minever(d)"),
    ("count(distinct string)", "count(distinct k)"),
    ("sum(int, boolean)", "sum(v, id % 2 = 0)"),
    ("median(int)", "median(v)"),
    ("stddev(int)", "stddev(id)"),
    ("lastever(int)", "lastever(v)"),
    ("firstever(string)", "firstever(k)"),
    ("countever(*)", "countever(*)"),
    ("window(*) @type(A)", "window(*)"),
    ("sorted(id desc) @type(A)", "sorted()"),
    ("maxbyever(v) @type(A)", "maxbyever()"),
)


def change(draft: Draft, keyed: str = "") -> None:
    """One statement that changes W. With `keyed`, it is a merge on that condition."""
    scope = ("w.", "t.")
    where = f" where {keyed or correlation(draft, 'w', 't')}" if keyed or draft.chance(0.9) else ""
    actions = " ".join(draft.say("$action", scope) for _ in range(draft.random.randint(1, draft.depth + 1)))
    trigger = draft.say("$trigger")
    text = draft.pick(
        f"on {trigger} delete from W as w{where}",
        f"on {trigger} update W as w set $assignment{where}",
        f"on {trigger} merge W as w{where} {actions}",
        f"on {trigger} merge W as w{where} {actions}",
        f"on {trigger} select and delete w.id as id from W as w{where}",
        "on pattern [every timer:interval(2250 msec)] delete from W as w where w.v < 6",
    )
    (draft.observe if draft.chance(0.5) else draft.add)(text, scope)
    if "into Log" in text:
        draft.observe("select * from Log")


def read(draft: Draft) -> None:
    """One statement that reads W whenever a C arrives."""
    tie = correlation(draft, "w", "t")
    draft.observe(
        draft.pick(
            f"on C as t select t.id as t, w.id as w, w.v as v from W as w where {tie}<<? order by w.id desc>>",
            f"on C as t select count(*) as n, sum(w.v) as total from W as w where {tie}<<? having count(*) > 1>>",
            "on C as t select w.k as k, max(w.v) as top from W as w group by w.k<<? order by w.k>>",
            f"select t.id as t, w.id as w, w.v as v from C as t unidirectional, W as w where {tie}",
            "select t.id as t, w.id as w from C as t unidirectional left outer join W as w on w.k = t.k",
            subqueries.reader(draft, "W", "C").replace("C$joined as c", "S$joined as c"),
            subqueries.reader(draft, "W", "C").replace("C$joined as c", "S$joined as c"),
        )
    )


def ask(draft: Draft) -> None:
    if draft.context:
        return
    queries = (
        "select id, k, v from W<<; where $bool0>>;select count(*) as n, sum(v) as total from W;"
        "select k, max(d) as top from W group by k;select id from W order by id desc limit 2;select distinct g from W;"
        "delete from W where $bool0;update W set v = v + 1 where $bool0"
    )
    draft.queries += draft.several(f"<<{queries}>>")
    if draft.chance(0.3):
        draft.queries.append(draft.say("insert into W (id, k, g, v, ts, old) values (99, 'q', 1, $digit, 10000L, 0L)"))


def named_windows(draft: Draft) -> None:
    changes = draft.chance(0.65)
    retention, ordered = window(draft)
    # Changed rows re-enter in the order in which they were found, which an order-sensitive window would keep.
    if changes and not ordered:
        retention = draft.say("#unique(<<k;g;k, g>>)")
    create = f"create window W{retention} <<as A;as select * from A;($stored)>>"
    (draft.observe if draft.chance(0.6) else draft.add)(create)
    if draft.extra(0.4):
        draft.add("create index ByKey on W(<<k;g;k, g;v btree;k hash, v btree>>)")
    draft.add("insert into W select id, k, g, v, d, ts, old from A<<?($bool0)>>")
    draft.any_order = changes or not ordered
    if changes:
        change(draft)
    role = draft.pick("consumer", "consumer", "reader", "reader", "queries", "late", "rows", "join")
    source = Source(draft.say("W<<?($bool0)>>"), ordered=ordered and not changes)
    if role == "late" and not draft.context:
        draft.late_module = "@name('late') " + select(draft, source)
    elif role in ("consumer", "late"):
        draft.observe(select(draft, source))
    elif role == "rows" and source.ordered:
        draft.observe(f"select * from W {recognize.clause(draft)}")
    elif role == "join":
        text = draft.say(f"W as w, C$joined as t where {correlation(draft, 'w', 't')}")
        draft.observe(select(draft, Source(text, ("w.", "t."), ordered=False)))
    else:
        draft.any_order = True
        (ask if role == "queries" else read)(draft)


def aggregate_table(draft: Draft) -> None:
    keys = draft.pick([], ["k"], ["k"], ["k", "g"])
    chosen = draft.random.sample(COLUMNS, draft.depth)
    declared = [f"{key} {'string' if key == 'k' else 'int'} primary key" for key in keys]
    declared += [f"a{index} {column}" for index, (column, _) in enumerate(chosen)]
    draft.add(f"create table T({', '.join(declared)})")
    feeds = ", ".join(f"{feed} as a{index}" for index, (_, feed) in enumerate(chosen))
    grouping = f" group by {', '.join(keys)}" if keys else ""
    feed = f"into table T select {feeds} from A<<$sliding;$sliding;#length_batch(2);#unique(g)>>{grouping}"
    (draft.observe if draft.chance(0.3) else draft.add)(feed)
    row = f"T[{', '.join(keys)}]" if keys else "T"
    if draft.extra(0.6):
        tie = " where w.k = t.k" if keys else ""
        draft.add(f"on B as t merge T as w{tie} when matched then update set <<w.reset();w.a0.reset()>>")
    draft.observe(
        draft.pick(
            f"select id, {draft.columns([f'{row}.a{index}' for index in range(len(chosen))])} from C",
            f"select id, {row} as whole from C",
            "on C select w.a0 as a0 from T as w",
            "select c.id as id, w.a0 as a0 from C as c, T as w" + (" where w.k = c.k" if keys else ""),
            "select id, (select count(*) from T) as n from C",
        )
    )
    if not draft.context and draft.chance(0.4):
        draft.queries.append("select * from T")


def tables(draft: Draft) -> None:
    draft.any_order = True
    if draft.chance(0.5):
        aggregate_table(draft)
        return
    keys = draft.pick(["id"], ["k"], ["k", "g"])
    declared = draft.say("$stored").split(", ")
    marked = [column + " primary key" if column.split()[0] in keys else column for column in declared]
    draft.add(f"create table W({', '.join(marked)})")
    if draft.extra(0.4):
        draft.add("create index ByValue on W(<<g;v btree;g, d btree>>)")
    same_key = " and ".join(f"w.{key} = t.{key}" for key in keys)
    upsert = "when not matched then insert select id, k, g, v, d<< when matched then update set v = t.v;>>"
    draft.add(f"on A as t merge W as w where {same_key} {upsert}")
    if draft.chance(0.6):
        change(draft, "" if keys == ["id"] else same_key)
    if draft.chance(0.25):
        index = "id - 2" if keys == ["id"] else ", ".join(keys)
        draft.observe(f"select id, W[{index}]<<;.v;.d>> as found from C<<?(W[{index}].v > 2)>>")
    else:
        read(draft)
    if draft.chance(0.5):
        ask(draft)

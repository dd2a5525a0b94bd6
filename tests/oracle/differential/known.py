"""Tells which listed difference from Esper a case may have met. The names are those of docs/language/differences.md.

A pattern only says that a case has the ingredients. It is consulted for cases that differ, never to skip one.
"""

import re

LINE = r"[^\n]*"
SUBQUERY = rf"\(select {LINE} as i"
AFTER = r"(after [^;]*)?"
UNSORTED = rf"(?!{LINE}order by)"
A_NULL_IS_SENT = rf'.*send {LINE}"[kgvd]":null'

KINDS: list[tuple[str, str]] = [
    ("a change that waits for the next event", r"@name\('\w+'\) create window.*\nquery (insert|update|delete)"),
    ("a named window that batches", rf"create window W{LINE}_batch.*( delete | update | merge |'late'|W as|snapshot)"),
    ("rows that have left a named window", rf"create window W{LINE}[#:](sort|rank|first|expr|time_o|timeto).*W as "),
    ("rows that have left a named window", r"create window W.* merge W .* delete from W .*\(select w\.n from W"),
    ("a first window with others", rf"first{LINE}retain-union|[#:]first\w+(\([^)]*\))?#(?!size|uni\()|[\w)]#first.*#"),
    ("a first window with others", r"(\)|keepall|event)#first"),
    ("aggregates in a table", rf"create table{LINE}(countever|count\(distinct)|reset\(\)"),
    ("an outer join to a table", r"create table W.*outer join W as w on w\.k"),
    ("a range in a join", r"not between [abcot]\.|in \([abot]\.v:"),
    ("a subquery in a join's equality", rf" as o, {LINE}o\.v = {SUBQUERY} where{LINE}o\."),
    ("a join beside a unique window", rf"#(unique\(.\)|lastevent){LINE}\.k = [abo]\.k and"),
    ("offset with one row", rf"order by {LINE}offset 1"),
    ("a null or a repeat in a filter's list", r"in \(1, 2, 5, null|in \('x', 'x'\)"),
    ("a constant filter", r"create context.*[A-Z]\(\d+ (not )?in "),
    ("rank with a null", r'#rank\([^)]*\d, v.*"v":null'),
    ("aggregates in expr_batch", r"expr_batch\(sum\(v\) > 9, false"),
    ("output after", rf"output after {LINE}(first |when ready)"),
    ("a variable that was just set", rf"when ready.*(send S{LINE}\n((?!at ){LINE}\n)*?send S|context)"),
    ("a variable that was just set", rf"context.*when ready|first when ready|update istream{LINE}level"),
    ("a unidirectional join with output", rf"unidirectional{LINE}output {AFTER}(all|last)"),
    ("a unidirectional join with output", rf"unidirectional{LINE}group by{LINE}output {AFTER}first"),
    ("a unidirectional join with output", rf"unidirectional{LINE}(rollup|cube|grouping sets){LINE} output "),
    ("output last with having", rf"(id as c0|group_by:){LINE}group by{LINE}having{LINE}output {AFTER}last"),
    ("an old row from the middle of a change", rf"rstream {LINE}having{LINE}output {AFTER}(all|last){UNSORTED}"),
    ("a consumer that starts late", rf"'late'{LINE}from W{LINE}output (first|after|{LINE}every 1 events)"),
    ("a consumer that starts late", rf"'late'{LINE}rstream {LINE}from W{LINE}output (all|last)"),
    ("a late consumer of firsttime", r"create window W[#.\w:]*firsttime.*'late'"),
    ("several actions on one row", rf"merge{LINE}update set{LINE}then (delete|update)"),
    ("a schedule inside a pattern", r"(->|and|or|not) \(?timer:schedule|timer:schedule\([^)]*\)\)? (->|and|or)"),
    ("every inside every", rf"every(-distinct\([^)]*\))? \({LINE}every"),
    ("a guard whose pattern fails", rf"every{LINE}not {LINE}where timer:within"),
    ("until under every", rf"every{LINE} until "),
    ("a match policy with a window", rf"pattern @{LINE}\]([#.]| where)"),
    ("a row pattern with an interval", r"\) interval "),
    ("a reluctant plus", r"(\w)\+\?.*\1 as [^,]*\[0\]"),
    ("a row that leaves a row pattern", rf"(from A[#.]{LINE}|from W )match_recognize"),
    ("an ambiguous row pattern", r"match_recognize_permute|skip to current row|pattern \([^\n]* \| "),
    ("a partition's first event", r"create context.*@consume"),
    ("a split in a context", rf"context Ctx on A{LINE} insert into"),
    ("a context's key in an outer join", r"partition by.*outer join"),
    ("an unknown condition in a subquery", rf"{SUBQUERY} (where|having){A_NULL_IS_SENT}"),
    ("an unknown condition in a subquery", rf"insert \(id, k, g, d\).*{SUBQUERY} where"),
    ("a subquery with no rows", rf"{SUBQUERY} where{LINE}\)\.\w+\("),
    ("groups that expire together", rf"#groupwin{LINE}#time\(|create context.*#groupwin{LINE}#(weighted_avg|uni)"),
    ("a subtype inside a column", r"inherits B.*(last|first|window)\(\*\)"),
]


def kind(case: str) -> str | None:
    return next((name for name, pattern in KINDS if re.search(pattern, case, re.DOTALL)), None)

"""Contexts of each kind, around the statements of any other family. S is the event that starts and ends them."""

from .draft import Draft

ENDS = "<<after $period;after 4 sec;S(v > 4);pattern [S(v > 6) or timer:interval(3 sec)];(*, *, *, *, *, */4)>>"
TIMES = ["@.startTime"]


def keyed(draft: Draft) -> tuple[str, list[str]]:
    keys = draft.pick("k", "k", "g", "k and g")
    ending = draft.say("<<? terminated after $period; terminated by S(v > 4)>>")
    return "partition by " + ", ".join(f"{keys} from {kind}" for kind in "ABC") + ending, ["@.key1"]


def hashed(draft: Draft) -> tuple[str, list[str]]:
    function = draft.pick("consistent_hash_crc32(k)", "hash_code(g)", "hash_code(k)")
    sources = ", ".join(f"{function} from {kind}" for kind in "ABC")
    return draft.say(f"coalesce by {sources} granularity <<2;4>><<; preallocate>>"), []


def category(draft: Draft) -> tuple[str, list[str]]:
    return draft.say("group $bool0 as one, group <<by ;>>$bool0 as two from A"), ["@.label"]


def successive(draft: Draft) -> tuple[str, list[str]]:
    if draft.chance(0.4):
        return draft.say(f"start S(v <= 4) as s end <<{ENDS};S(v > 4, g = s.g)>>"), ["@.s.id", *TIMES]
    return draft.say(f"start <<@now;@now;after 1 sec;(*, *, *, *, *, */3)>> end {ENDS}"), TIMES


def overlapping(draft: Draft) -> tuple[str, list[str]]:
    if draft.chance(0.3):
        starts = "<<;@now and >>pattern [every timer:interval($period)]"
        return draft.say(f"initiated by {starts} terminated {ENDS}"), TIMES
    starts = "<<S(v <= 4) as s;distinct(k) S(v <= 4) as s;pattern [every s=S(v <= 4)]>>"
    return draft.say(f"initiated by {starts} terminated <<{ENDS};S(v > 4, g = s.g)>>"), ["@.s.id", "@.s.k", *TIMES]


def declare(draft: Draft, single_stream: bool) -> None:
    """Gives the draft a context. Categories suit only statements that read A alone."""
    by_content = [keyed, keyed, hashed] + ([category, category] if single_stream else [])
    by_time = [successive, successive, overlapping, overlapping]
    draft.any_order = True
    if draft.extra(0.4):
        levels = [draft.pick(*by_content)(draft), draft.pick(*by_time)(draft)]
        draft.random.shuffle(levels)
        draft.context = ", ".join(f"context L{index} {text}" for index, (text, _) in enumerate(levels))
        for index, (_, columns) in enumerate(levels):
            draft.context_columns += [column.replace("@", f"context.L{index}") for column in columns]
    else:
        draft.context, columns = draft.pick(*by_content, *by_time)(draft)
        draft.context_columns = [column.replace("@", "context") for column in columns]

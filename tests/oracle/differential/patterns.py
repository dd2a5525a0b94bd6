"""Event patterns.

Branches that wait side by side get different event types, because the order in which one event reaches
two different filters is not defined.
"""

from .draft import Draft, rules
from .selects import select
from .windows import Source

RULES = rules(
    timer="""
        timer:interval($period)
        timer:interval($period)
        <<timer:interval(2);timer:at(*, *, *, *, *, */3);timer:schedule(period: 2 sec);timer:schedule(iso: 'R2/PT1S')>>
    """,
    guard="where timer:<<within($period);within($period);withinmax($period, $n)>>",
    ordered_pattern="""
        every a=A -> b=B<<;(k = a.k)>>
        every (a=A -> b=B<<;(k = a.k)>>)
        every a=A -> (b=B(k = a.k) where timer:within(3 sec))
        every (a=A and b=B)
    """,
)


class Pattern:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.columns: list[str] = []

    def atom(self, kinds: str, earlier: list[str]) -> str:
        draft = self.draft
        conditions = [draft.say("$bool")] if draft.extra(0.5) else []
        if earlier and draft.chance(0.6):
            tag = draft.pick(*earlier)
            ties = f"k = {tag}.k;k = {tag}.k;g = {tag}.g;v > {tag}.v;k != {tag}.k;v in [{tag}.v - 3:{tag}.v + 3]"
            conditions.append(draft.say(f"<<{ties}>>"))
        kind: str = draft.pick(*kinds)
        return f"{kind}({', '.join(conditions)})" if conditions else kind

    def tagged(self, kinds: str, earlier: list[str], repeated: bool) -> tuple[str, list[str]]:
        tag = f"e{len(self.columns)}"
        column = f"<<{tag}[0].id;{tag}[1].id;{tag}.selectFrom(x => x.id);{tag}.countOf()>>" if repeated else f"{tag}.id"
        self.columns.append(self.draft.say(column))
        return f"{tag}={self.atom(kinds, earlier)}", [tag]

    def build(self, depth: int, kinds: str, earlier: list[str], repeated: bool = False) -> tuple[str, list[str]]:
        """A pattern over the event types in `kinds`, and the single-event tags that it binds."""
        draft = self.draft
        if depth <= 0:
            return self.tagged(kinds, earlier, repeated)
        forms = ["then", "then", "then", "guard", "every", "repeat", "timer"]
        if len(kinds) > 1:
            forms += ["and", "or", "not", "absence", "until"]
        form = draft.pick(*forms)
        cut = draft.random.randint(1, max(1, len(kinds) - 1))
        parallel = form in ("and", "or", "not", "absence", "until")
        own, other = (kinds[:cut], kinds[cut:]) if parallel else (kinds, kinds)
        collects = form in ("repeat", "until")
        left, tags = self.build(depth - draft.pick(1, 1, 2), own, earlier, repeated or collects)
        if form == "then":
            right, later = self.build(depth - draft.pick(1, 2), other, earlier + tags, repeated)
            return f"({left} {draft.pick('->', '->', '->', '->', '-[2]>')} {right})", tags + later
        if form in ("and", "or"):
            right, later = self.build(depth - draft.pick(1, 2), other, earlier, repeated)
            return f"({left} {form} {right})", tags + later
        if form == "every":
            return f"({self.every(tags, repeated)} {left})", tags
        if form == "guard" and tags and not repeated and draft.chance(0.25):
            return f"((every {left}) while ({tags[0]}.v < 8))", tags
        canceller = self.atom(other, earlier + tags if form == "absence" else earlier)
        shapes = {
            "guard": "(@ $guard)",
            "repeat": "([<<2;2;3>>] @)",
            "timer": "<<(@ -> $timer);($timer -> @);(@ or $timer);(@ and $timer);(@ and not $timer)>>",
            "not": "(@ and not %)",
            "absence": "(@ -> ($timer and not %))",
            "until": "(<<;;[1:] ;[:2] ;[1:3] ;[2:2] >>@ until <<%;%;$timer>>)",
        }
        return draft.say(shapes[form]).replace("%", canceller).replace("@", left), [] if collects else tags

    def every(self, tags: list[str], repeated: bool) -> str:
        if tags and not repeated and self.draft.chance(0.25):
            return self.draft.say(f"every-distinct({tags[0]}.<<k;g;v>><<;, $period>>)")
        return "every"


def patterns(draft: Draft) -> None:
    if draft.chance(0.15):
        policy = "<<;;;@SuppressOverlappingMatches ;@DiscardPartialsOnMatch >>"
        source = draft.say(f"pattern {policy}[$ordered_pattern]<<;$sliding;#length_batch(2);#time_batch($period)>>")
        draft.observe(select(draft, Source(source, ("a.", "b."))))
        return
    draft.any_order = True
    if draft.chance(0.04):
        consumers = "every a=A($bool0)<<@consume;@consume(2);>> <<or;and>> every b=A($bool0)<<@consume;@consume(3)>>"
        draft.observe(f"select a.id as a, b.id as b from pattern [{consumers}]")
        return
    pattern = Pattern(draft)
    kinds = draft.pick("AB", "AB", "ABC", "BA", "A")
    shape = draft.pick("lead", "lead", "around", "around", "bare")
    if shape == "lead":
        first, tags = pattern.tagged(kinds, [], False)
        rest, _ = pattern.build(draft.depth - draft.pick(0, 1), kinds, tags)
        text = f"{pattern.every(tags, False)} {first} -> {rest}"
    else:
        text, tags = pattern.build(draft.depth, kinds, [])
        text = f"{pattern.every(tags, False)} {text}" if shape == "around" else text
    # Nested `every` multiplies its matches at each event.
    if text.count("every") > 2:
        patterns(draft)
        return
    draft.observe(f"select {draft.columns(pattern.columns)} from pattern [{text}]")

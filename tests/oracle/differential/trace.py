"""The event types that every case shares, and random traces over them.

Times lie on a coarse grid and values in small ranges, so that keys meet and events fall on timers.
Doubles are quarters, whose sums are exact in any order.
"""

import json
import re

from .draft import Draft

FLAT = "id int, k string, g int, v int, d double, ts long, old long"
SCHEMAS = [
    *(f"create schema {name}({FLAT})" for name in "ABCS"),
    "create schema Part(sku string, qty int, cost double)",
    "create schema R(id int, k string, g int, v int, d double, ts long, old long, s string, ok boolean, t long, "
    "tags string[], nums int[], main Part, parts Part[])",
    "create schema I(id int, t0 long, t1 long) starttimestamp t0 endtimestamp t1",
]
TEXTS = ["link down", "Link Up", " eth0 ", "10.0.0.7", "", "a_b%c", "42", "x"]
DATES = [0, 951782400000, 1704067199999, 1709210096789, 1711846800000, 1735603200500, 1719792000000]


def event(draft: Draft, kind: str, number: int, now: int, nulls: float) -> dict[str, object]:
    between = draft.random.randint

    def nullable(value: object) -> object:
        return None if draft.chance(nulls) else value

    def part() -> dict[str, object]:
        return {"sku": draft.pick("x", "y", "p"), "qty": nullable(between(0, 5)), "cost": between(1, 20) / 4}

    if kind == "I":
        start = between(0, 6) * 1000
        return {"id": number, "t0": start, "t1": start + between(0, 4) * 1000}
    fields = {
        "id": number,
        "k": nullable(draft.pick("x", "x", "y", "y", "z")),
        "g": nullable(between(1, 2)),
        "v": nullable(between(0, 9)),
        "d": nullable(between(-4, 36) / 4),
        "ts": now + 10000,
        "old": now + draft.pick(-3000, -2000, -1000, -500, 0, 0, 500, 1500),
    }
    if kind == "R":
        fields |= {
            "s": nullable(draft.pick(*TEXTS)),
            "ok": nullable(draft.chance(0.5)),
            "t": nullable(draft.pick(*DATES) + between(0, 2) * 40_271_003),
            "tags": nullable([draft.pick("x", "y", "z", "core") for _ in range(between(0, 3))]),
            "nums": nullable([between(0, 6) for _ in range(between(0, 5))]),
            "main": nullable(part()),
            "parts": nullable([part() for _ in range(between(0, 3))]),
        }
    return fields


def steps(draft: Draft, module: str) -> list[str]:
    """A trace of the event types that the module reads, with the draft's queries and late module among them."""
    kinds = sorted(set(re.findall(r"\b[ABCSRI]\b", module + draft.late_module))) or ["A"]
    weighted = [*kinds, kinds[0]]
    nulls = draft.pick(0.0, 0.0, 0.1, 0.2)
    count = draft.random.randint(4, 6) + draft.depth * 2 + (len(kinds) - 1) * 4
    trace: list[str] = []
    now = 0
    for number in range(1, count + 1):
        if pause := draft.pick(0, 0, 0, 0, 500, 500, 500, 1000, 1000, 1000, 2000, 3000):
            now += pause
            trace.append(f"at {now}")
        kind = draft.pick(*weighted)
        trace.append(f"send {kind} {json.dumps(event(draft, kind, number, now, nulls), separators=(',', ':'))}")
    interludes = [f"query {query}" for query in draft.queries]
    if draft.redeploys:
        deploy = f"deploy late\n  {draft.late_module};"
        places = sorted(draft.random.sample(range(len(trace)), 3), reverse=True)
        for place, step in zip(places, (deploy, "undeploy late", deploy), strict=True):
            trace.insert(place, step)
    elif draft.late_module:
        interludes.append(f"deploy\n  {draft.late_module};")
    for interlude in interludes:
        trace.insert(draft.random.randint(len(trace) // 3, len(trace)), interlude)
    return [*trace, f"at {now + draft.pick(3000, 4000, 7000)}"]

#!/usr/bin/env python3
"""Prints the benchmark's events as JSON Lines: generate.py [COUNT [HOSTS [SEED]]].

Ten events a millisecond, in time order. The defaults are 5,000,000 events, 10,000 hosts, seed 1.
"""

import random
import sys

DEFAULTS = [5_000_000, 10_000, 1]
KINDS = ["metric"] * 70 + ["auth_fail"] * 8 + ["auth_ok"] * 4 + ["link_down"] * 8 + ["link_up"] * 10


def main(count: int, hosts: int, seed: int) -> None:
    draw = random.Random(seed).random
    for number in range(count):
        sys.stdout.write(
            f'{{"ts":{1_700_000_000_000 + number // 10},"host":"edge-{int(draw() * hosts):05d}",'
            f'"iface":"ge-0/0/{int(draw() * 4)}","kind":"{KINDS[int(draw() * 100)]}","severity":{int(draw() * 8)},'
            f'"bytes":{int(draw() * 1_000_000)},"latency":{int(draw() * 4000) / 4:.2f}}}\n'
        )


if __name__ == "__main__":
    given = [int(argument) for argument in sys.argv[1:]]
    main(*given, *DEFAULTS[len(given) :])

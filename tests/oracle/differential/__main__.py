"""The command line of scripts/differential."""

import argparse
import itertools
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from . import answers, families, known

CASES_PER_FILE = 200
SECONDS_PER_FILE = 600
COLUMNS = ("answered", "silent", "refused", "failed", "unstable")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/differential", description="Compare espial with Esper.")
    parser.add_argument("--cases", type=int, default=2400, help="how many to generate (default 2400)")
    parser.add_argument("--seed", type=int, default=1, help="the first file's seed in each family (default 1)")
    parser.add_argument("--family", action="append", choices=families.FAMILIES, help="repeatable (default all)")
    parser.add_argument("--out", type=Path, default=answers.ROOT / "target/differential", help="folder for the files")
    parser.add_argument("--espial", type=Path, help="the binary to test (default: build the debug one)")
    parser.add_argument("--generate-only", action="store_true", help="stop once Esper has answered")
    return parser.parse_args()


def files(names: list[str], first_seed: int, cases: int) -> Iterator[tuple[str, int, int]]:
    """The family, seed and number of cases of each file, with the families taking turns."""
    shares = {name: len(range(index, cases, len(names))) for index, name in enumerate(names)}
    for seed in itertools.count(first_seed):
        if not any(shares.values()):
            return
        for name in names:
            if count := min(shares[name], CASES_PER_FILE):
                shares[name] -= count
                yield name, seed, count


def name_of(case: str) -> str:
    return case.partition("\n")[0].removeprefix("case ")


def differing(espial: Path, file: Path, cases: list[str]) -> list[str]:
    """The cases that espial fails. If it names none, as after a crash, all of them count."""
    try:
        run = subprocess.run([espial, "test", file], capture_output=True, text=True, timeout=SECONDS_PER_FILE)
        passed, report = run.returncode == 0, run.stdout + run.stderr
    except subprocess.TimeoutExpired:
        passed, report = False, f"no answer within {SECONDS_PER_FILE} seconds\n"
    file.with_suffix(".log").write_text(report)
    return [] if passed else [case for case in cases if re.search(rf"\b{re.escape(name_of(case))}\b", report)] or cases


def summarise(tallies: dict[str, Counter[str]], examples: dict[str, list[str]], compared: bool) -> None:
    columns = (*COLUMNS, "listed", "differ") if compared else COLUMNS
    print(f"{'family':16}" + "".join(f"{column:>10}" for column in columns))
    for name, tally in [*tallies.items(), ("total", sum(tallies.values(), Counter[str]()))]:
        smallest = sorted(examples.get(name, []), key=lambda case: not case.endswith("small"))[:3]
        print(f"{name:16}" + "".join(f"{tally[column]:10}" for column in columns), *smallest, sep="  ")


def main() -> int:
    options = arguments()
    names = list(dict.fromkeys(options.family or families.FAMILIES))
    if not options.generate_only and options.espial is None:
        subprocess.run(["cargo", "build", "--bin", "espial"], cwd=answers.ROOT, check=True)
    espial = options.espial or answers.ROOT / "target/debug/espial"
    options.out.mkdir(parents=True, exist_ok=True)
    tallies = {name: Counter[str]() for name in names}
    examples: dict[str, list[str]] = {name: [] for name in names}
    kinds = Counter[str]()
    esper = answers.Esper()
    try:
        for name, seed, count in files(names, options.seed, options.cases):
            cases = answers.usable(esper, [families.case(name, seed, n) for n in range(count)], tallies[name])
            file = options.out / f"{name}-{seed}.scenario"
            file.write_text("".join(cases))
            if not options.generate_only:
                failed = differing(espial, file, cases)
                kinds.update(filter(None, map(known.kind, failed)))
                tallies[name]["listed"] += sum(known.kind(case) is not None for case in failed)
                examples[name] += [name_of(case) for case in failed if known.kind(case) is None]
                tallies[name]["differ"] = len(examples[name])
            print(f"{file}: {len(cases)} cases", file=sys.stderr)
    finally:
        esper.stop()
    summarise(tallies, examples, compared=not options.generate_only)
    for kind, count in kinds.most_common():
        print(f"{count:6}  {kind}")
    return 1 if any(examples.values()) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"differential: {error}")

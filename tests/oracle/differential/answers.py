"""Has Esper answer generated cases, and keeps those whose answers can be trusted."""

import hashlib
import os
import re
import select
import subprocess
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
ORACLE = ROOT / "scripts/oracle"
CACHE = ROOT / "tests/oracle/build/answers"
JAVA_OPTIONS = "-Xms1g -Xmx3g -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m"
SECONDS_PER_CASE = 20
ANSWER = re.compile(r"^[-+=] ", re.MULTILINE)


class Esper:
    """One JVM, started when the cache first misses, that answers case after case."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[str] | None = None

    def answer(self, cases: list[str]) -> list[str]:
        text = "".join(cases)
        driver = b"".join(source.read_bytes() for source in sorted(ROOT.glob("tests/oracle/java/*.java")))
        cached = CACHE / f"{hashlib.sha256(driver + text.encode()).hexdigest()}.scenario"
        if not cached.exists():
            CACHE.mkdir(parents=True, exist_ok=True)
            pending = cached.with_suffix(".pending")
            pending.write_text("".join(self.play(case, pending) for case in cases))
            pending.rename(cached)
        return re.split(r"(?m)^(?=case )", cached.read_text())[1:]

    def play(self, case: str, scratch: Path) -> str:
        """Some patterns keep Esper busy without end, so a case that overruns costs the JVM and counts as failed."""
        if self.process is None:
            subprocess.run([ORACLE, "--classpath"], stdout=subprocess.DEVNULL, check=True)
            self.process = subprocess.Popen(
                [ORACLE, "--update", "-"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env={"ORACLE_JAVA_OPTIONS": JAVA_OPTIONS, **os.environ},
            )
        assert self.process.stdin and self.process.stdout
        scratch.write_text(case)
        print(scratch, file=self.process.stdin, flush=True)
        if not select.select([self.process.stdout], [], [], SECONDS_PER_CASE)[0]:
            self.stop()
            return f"{case}# oracle: no answer within {SECONDS_PER_CASE} seconds\n"
        if not self.process.stdout.readline():
            raise ChildProcessError(f"Esper stopped while playing {scratch}")
        return scratch.read_text()

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None


def comparable(case: str) -> list[list[str]]:
    """Each step's answers, in order only where the case says that order matters."""
    steps = [step.splitlines() for step in re.split(r"(?m)^(?=at |send |query |deploy|undeploy )", case)]
    return [sorted(step) for step in steps] if "\norder any\n" in case else steps


def verdict(first: str, second: str) -> str:
    if "\n# oracle: " in first + second:
        return "failed"
    if "\n!\n" in first:
        return "refused"
    if comparable(first) != comparable(second):
        return "unstable"
    return "answered" if ANSWER.search(first) else "silent"


def usable(esper: Esper, cases: list[str], tally: Counter[str]) -> list[str]:
    """Plays each case twice, because some of Esper's answers follow the addresses of its objects."""
    answered = esper.answer([case for case in cases for _ in range(2)])
    kept = []
    for first, second in zip(answered[::2], answered[1::2], strict=True):
        outcome = verdict(first, second)
        tally[outcome] += 1
        if outcome in ("answered", "silent"):
            kept.append(first)
    return kept

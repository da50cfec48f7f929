"""Remake docs/benchmarks.md: run each command on the page, and replace the tables under it.

A command is marked with the commit that it last ran on. One whose mark has this commit's package is
passed over, so a run that was cut off carries on. Install this commit first, and keep the machine
idle.
"""

import argparse
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
TABLES = r"(?:\n(?:\|.*\n)+)*"
MEASUREMENT = re.compile(rf"`python (?P<command>[^`]+)` <!-- (?P<commit>\w+) -->\n{TABLES}")
ORIGIN = re.compile(r"^The figures are from .*$", re.MULTILINE)


def git(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, text=True)


def has_this_package(commit: str) -> bool:
    return git("diff", "--quiet", commit, "--", "gerbil", "meson.build").returncode == 0


def tables_of(command: str, data: Path) -> str:
    script, *arguments = shlex.split(command)
    lines = []
    with subprocess.Popen(
        [sys.executable, HERE / script, *arguments],
        cwd=data,
        stdout=subprocess.PIPE,
        encoding="utf-8",
    ) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    tables = re.findall(r"(?:^\|.*\n)+", "".join(lines), re.MULTILINE)
    return "" if process.returncode else "".join(f"\n{table}" for table in tables)


def with_tables(page: str, command: str, commit: str, tables: str) -> str:
    """The page with one command's new tables, and a first line that names every commit on it."""
    own = f"`python {command}` <!-- {commit} -->\n{tables}"
    page = MEASUREMENT.sub(lambda old: own if old["command"] == command else old[0], page)
    commits = list(dict.fromkeys(found["commit"] for found in MEASUREMENT.finditer(page)))
    return ORIGIN.sub(f"The figures are from commit {' or '.join(commits)}.", page)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("data", type=Path, help="a folder with the files that the page names")
    options.add_argument("--only", nargs="+", help="the starts of commands, to run in this order")
    arguments = options.parse_args()
    if not has_this_package("HEAD"):
        raise SystemExit("Commit the package first, so that the figures can name their commit.")
    marks = {m["command"]: m["commit"] for m in MEASUREMENT.finditer(PAGE.read_text("utf-8"))}
    current = [commit for commit in marks.values() if has_this_package(commit)]
    commit = current[0] if current else git("rev-parse", "--short=7", "HEAD").stdout.strip()
    chosen = [own for start in arguments.only or [""] for own in marks if own.startswith(start)]
    failed = []
    for command in (own for own in dict.fromkeys(chosen) if marks[own] not in current):
        print(f"\n== {command}", flush=True)
        began = time.perf_counter()
        if tables := tables_of(command, arguments.data):
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), command, commit, tables), "utf-8")
        else:
            failed.append(command)
        print(f"== {(time.perf_counter() - began) / 60:.1f} minutes", flush=True)
    if failed:
        raise SystemExit("These failed, and keep their old tables:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()

"""How much of real manuscripts is judged, and how many slips are found when they are planted.

    python benchmarks/manuscripts.py survey paper.tex ...
    python benchmarks/manuscripts.py slips paper.tex ... --rounds 3

`survey` prints every alarm too, since only a reader can tell a false one. `slips` edits a copy of the folder.
"""

import argparse
import random
import re
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from verification import check_latex

TRUE, FALSE = ("proved", "agrees", "follows", "conditional"), ("refuted", "suspect")
SPACING = 4  # one passed step in so many gets a slip in each round
GREEK = r"\\(?:alpha|beta|gamma|sigma|mu|nu|lambda|rho|chi|phi|kappa|epsilon|omega|tau)\b"
AS_A_FACTOR = r"(?<![_^])(?<![_^]\{)"
# The slips are made in the source, and know nothing of the repairs that the checker tries.
SLIPS = {
    "sign": (r"(?<![_^])(?<![_^]\{)[-+](?!\s*\\(?:infty|[lc]?dots))", {"+": "-", "-": "+"}.get),
    "number": (
        r"(?<![_^\d.])(?<![_^]\{)[1-8](?![\d.]|\s*(?:pt|[cm]m|e[mx]))",
        lambda digit: str(int(digit) + 1),
    ),
    "exponent": (r"\^(?:2|\{2\})", lambda _: ""),
    "factor of 2": (r"\\frac\s*\{(?!\s*(?:\d|d|\\partial|\\dd|\\mathrm))", lambda text: f"{text}2 "),
    "dropped symbol": (rf"{AS_A_FACTOR}{GREEK}(?=\s*(?:[a-zA-Z]|{GREEK}))", lambda _: " "),
}
NOT_MATHEMATICS = re.compile(r"%.*|\\(?:label|\w*ref|text\w*|[hv]space|begin|end|underset|overset)\{[^{}]*\}")
END = re.compile(r"\\end\{(?:equation|align|gather|eqnarray|multline)|\\\]|\$\$\s*$")


def survey(paths):
    print("| document | links | premises | true | alarms | not followed | unread | skipped | seconds |")
    print("|---|---|---|---|---|---|---|---|---|")
    alarms = []
    for path in paths:
        start = time.process_time()
        verdicts = check_latex(path)
        counts = Counter(map(category, verdicts))
        columns = [counts[name] for name in ("premise", "true", "alarm", "assumed", "unread", "skipped")]
        row = [path.name, len(verdicts), *columns, f"{time.process_time() - start:.0f}"]
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        alarms += [verdict for verdict in verdicts if verdict.verdict in FALSE]
    for verdict in alarms:
        print(f"\n{verdict}\n    as written       {verdict.source}")
        for premise in verdict.premises:
            print(f"    line {premise.line:<11} {premise.source}")


def category(verdict):
    if verdict.verdict == "defined" or "new symbol" in verdict.note:
        return "premise"
    if verdict.verdict in TRUE:
        return "true"
    return "alarm" if verdict.verdict in FALSE else verdict.verdict


def plant(lines, first, draw):
    """Make one slip in the display that starts on a line, and return its kind."""
    last = next((at for at in range(first - 1, len(lines)) if END.search(lines[at])), first - 1)
    sites = {}
    for at in range(first - 1, last + 1):
        blanked = NOT_MATHEMATICS.sub(lambda match: "_" * len(match[0]), lines[at])
        for kind, (pattern, _) in SLIPS.items():
            sites.setdefault(kind, []).extend((at, match) for match in re.finditer(pattern, blanked))
    if not (kinds := [kind for kind, found in sites.items() if found]):
        return None
    at, match = draw.choice(sites[kind := draw.choice(kinds)])
    lines[at] = lines[at][: match.start()] + SLIPS[kind][1](match[0]) + lines[at][match.end() :]
    return kind


def one_round(path, before, draw):
    """Yield the kind of each slip that fell in a step that had passed, and the verdicts on that step now."""
    places = list(dict.fromkeys((each.file, each.line) for each in before if each.verdict in TRUE))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(path.parent, folder, dirs_exist_ok=True)
        kinds = {}
        for file, line in places[draw.randrange(SPACING) :: SPACING]:
            lines = Path(folder, file).read_text(errors="replace").split("\n")
            kinds[file, line] = plant(lines, line, draw)
            Path(folder, file).write_text("\n".join(lines))
        after = check_latex(Path(folder, path.name))
    for place, kind in kinds.items():
        old, new = ([each for each in run if (each.file, each.line) == place] for run in (before, after))
        changed = [(was, now) for was, now in zip(old, new, strict=False) if was.source != now.source]
        if len(old) == len(new) and any(was.verdict in TRUE for was, _ in changed):
            yield kind, [now for was, now in changed if was.verdict in TRUE or now.verdict in FALSE]


def slips(paths, rounds, seed):
    outcomes = {kind: Counter() for kind in SLIPS}
    for path in paths:
        before, draw = check_latex(path), random.Random(seed)
        for _ in range(rounds):
            for kind, verdicts in one_round(path, before, draw):
                outcome = "passed" if all(each.verdict in TRUE for each in verdicts) else "unjudged"
                outcome = "found" if any(each.verdict in FALSE for each in verdicts) else outcome
                outcomes[kind][outcome] += 1
                if outcome != "found":
                    print(f"{kind}, {outcome}: {verdicts[0]}\n    {verdicts[0].source}", flush=True)
    print("\n| slip | planted | found | unjudged | passed |\n|---|---|---|---|---|")
    for kind, counts in [*outcomes.items(), ("all", sum(outcomes.values(), Counter()))]:
        print(
            f"| {kind} | {counts.total()} | {counts['found']} | {counts['unjudged']} | {counts['passed']} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["survey", "slips"])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.task == "survey":
        survey(arguments.paths)
    else:
        slips(arguments.paths, arguments.rounds, arguments.seed)

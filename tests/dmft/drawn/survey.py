"""The long run: count the drawn models that are right, refused and wrong, and say how to repeat the last two.

python -m tests.dmft.drawn.survey --models 1000 [--first 0] [--shard 1/2] [template or label ...]
"""

import argparse
import collections
import signal
import sys
import time

import dmft
from tests.dmft.drawn.compare import Refused, faults_at_point, faults_of_indices, faults_on_line, reproduction
from tests.dmft.drawn.models import CLIPPED, TEMPLATES, draw
from tests.dmft.drawn.population import faults_of_stability
from tests.dmft.drawn.properties import (
    faults_of_diagram,
    faults_of_ranges,
    faults_of_scan,
    faults_of_splitting,
    faults_of_units,
)

PROPERTIES = {
    "point": lambda drawn: faults_at_point(drawn.case),
    "indices": lambda drawn: faults_of_indices(drawn.case),
    "ranges": faults_of_ranges,
    "units": faults_of_units,
    "scan": faults_of_scan,
    "stability": faults_of_stability,
    "line": lambda drawn: faults_on_line(drawn.case, drawn.name, *drawn.ends),
    "diagram": faults_of_diagram,
    "splitting": faults_of_splitting,
}
SHARES = {"indices": 4, "ranges": 4, "units": 2, "scan": 3, "stability": 4, "line": 1, "diagram": 0.4}
"""Every model gets `point`, and one of these, in such proportions."""
VERDICTS = ("right", "refused", "wrong")


class TooSlow(BaseException):
    """Not an Exception, so that no solver takes it for a failed step."""


def interrupt(*_):
    raise TooSlow


def properties_of(drawn):
    shares = dict(SHARES)
    if drawn.template not in CLIPPED:
        # The oracle's walk is slow there, and blind to oscillations.
        shares["line"] *= 0 if drawn.case.swings else 0.3
    shares["stability"] *= 3 if drawn.case.swings else 1
    return ["point", *drawn.random("property").choices(list(shares), list(shares.values()))]


def findings(drawn, name, seconds):
    """Yield the verdict, the kind and the detail of all that is not right about one property."""
    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        for fault in PROPERTIES[name](drawn):
            yield "wrong", *fault
    except TooSlow:
        yield "refused", "too slow", f"over {seconds} s"
    except Refused as error:
        yield "refused", *error.args
    except (dmft.ConvergenceError, dmft.InputError) as error:
        yield "refused", type(error).__name__, str(error)
    except Exception as error:
        yield "wrong", type(error).__name__, str(error)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def labels_of(options):
    """Deal the models out to the templates in turn, and whole templates to the shards."""
    given = [each for each in options.which if ":" in each]
    templates = [each for each in options.which if ":" not in each] or ([] if given else list(TEMPLATES))
    shard, shards = map(int, options.shard.split("/"))
    return given + [
        f"{template}:{options.first + turn}"
        for place, template in list(enumerate(templates))[shard - 1 :: shards]
        for turn, _ in enumerate(range(place, options.models, len(templates)))
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "which", nargs="*", help=f"labels such as camps:17, or some of {', '.join(TEMPLATES)}"
    )
    parser.add_argument("--models", type=int, default=1000, help="in all the shards together")
    parser.add_argument("--first", type=int, default=0, help="the number of each template's first model")
    parser.add_argument("--shard", default="1/1", help="run only this part, such as 2/4")
    parser.add_argument("--property", action="append", choices=PROPERTIES, help="instead of the drawn ones")
    parser.add_argument("--patience", type=float, default=60, help="CPU seconds for one property")
    options = parser.parse_args()
    counts, kinds, seconds = (collections.Counter() for _ in range(3))
    for drawn in map(draw, labels_of(options)):
        verdicts = ["right"]
        for name in options.property or properties_of(drawn):
            began = time.process_time()
            for verdict, kind, detail in list(findings(drawn, name, options.patience)):
                verdicts.append(verdict)
                kinds[f"{verdict}: {kind}"] += 1
                print(f"{verdict}: {kind}: {detail}\n    {reproduction(drawn.case)}")
                print(f"    python -m tests.dmft.drawn.survey {drawn.label} --property {name}", flush=True)
            seconds[name] += time.process_time() - began
        counts[max(verdicts, key=VERDICTS.index)] += 1
    print(f"# CPU seconds: {', '.join(f'{name} {each:.0f}' for name, each in seconds.items())}")
    print(f"# findings: {dict(kinds)}")
    print(f"# {counts.total()} models: {', '.join(f'{counts[each]} {each}' for each in VERDICTS)}")
    return bool(counts["wrong"])


if __name__ == "__main__":
    sys.exit(main())

"""All the comparisons with other tools: `python -m benchmarks.peers [--n 1000]`.

The option sets the size of the simulation. A peer that is not installed is reported as missing.
"""

import argparse
import subprocess
import sys


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=1000, help="the number of individuals simulated")
    parts = {"tracing": [], "simulation": ["--n", str(parser.parse_args().n)]}
    failed = False
    # Each part has a process of its own, since each sets limits on threads and cores.
    for name, options in parts.items():
        print(f"## {name.capitalize()}\n", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.peers_{name}", *options]).returncode != 0
        print(flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

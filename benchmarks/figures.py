"""Prints every CPU time of docs/performance.md, from one machine. It takes about 20 minutes."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

TIMES = [
    "compare.py --only zf",
    "compare.py --only practice",
    "receiver.py --only speed",
    "receiver.py --only sionna",
    "gradients.py --only speed",
    "priors.py --only speed",
    "../examples/sionna_link.py",
    "cell.py --only speed",
    "capture.py",
    "swap.py",
    "coded.py",
    "tree_search.py",
    "decoder.py",
    "scaling.py",
]
ERROR_RATES = [
    "accuracy.py",
    "receiver.py --only errors",
    "receiver.py --only interference",
    "receiver.py --only conformance",
    "cell.py --only errors",
    "ordinary.py",
    "decoder_sweep.py",
]
"""These do not depend on the machine."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", action="store_true", help="also the page's error rates")
    args = parser.parse_args()
    for line in TIMES + ERROR_RATES * args.errors:
        script, *options = line.split()
        print(f"\n## {line}", flush=True)
        subprocess.run([sys.executable, str(Path(__file__).parent / script), *options], check=True)


if __name__ == "__main__":
    main()

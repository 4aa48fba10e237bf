"""The time and the peak memory of a program.

A child's peak memory starts at its parent's. So this file, run as a script, stands between the two.
"""

import json
import os
import resource
import subprocess
import sys
import time
from typing import NamedTuple


class Cost(NamedTuple):
    """CPU `seconds`, peak memory in `gigabytes`, and `wall_seconds`."""

    seconds: float
    gigabytes: float
    wall_seconds: float


def cost_of(*words: object, **environment: str) -> Cost:
    """Run a program. If it fails, the error holds its output."""
    command = [sys.executable, "-P", __file__, *map(str, words)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return Cost(*json.loads(result.stdout))


if __name__ == "__main__":
    start = time.perf_counter()
    subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, time.perf_counter() - start]))

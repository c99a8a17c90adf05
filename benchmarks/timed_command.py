"""Run one cycleda command twice in this process, and print what the second cost as the last line, in JSON.

    python timed_command.py '{"folder": ..., "words": [...]}' '{"folder": ..., "words": [...]}'

The first is small, and pays for importing and compiling. This file uses only the command line's entry point, so it
serves any release.
"""

import json
import os
import resource
import sys
import time


def run(folder: str, words: list[str]) -> None:
    from cycleda.cli import main

    os.chdir(folder)
    sys.argv = ["cycleda", *words]
    try:
        main()
    except SystemExit as end:
        if end.code:
            raise


def usage() -> tuple[float, float]:
    """The CPU seconds so far, and the peak memory in GB of this process or of any child that has ended."""
    both = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return sum(one.ru_utime + one.ru_stime for one in both), max(one.ru_maxrss for one in both) * 1024 / 1e9


if __name__ == "__main__":
    warm_up, timed = map(json.loads, sys.argv[1:])
    run(**warm_up)
    cpu, clock = usage()[0], time.perf_counter()
    run(**timed)
    print(json.dumps([usage()[0] - cpu, time.perf_counter() - clock, usage()[1]]))

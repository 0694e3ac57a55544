"""Judge the programs of many seeds, and log the counts and every failure.

PYTHONPATH=tests python -m generated.search 0-4999 --log programs.log
PYTHONPATH=tests python -m generated.search 17 240 --shrink
"""

import argparse
import logging
import signal
import sys
import time
import traceback
from collections import Counter

import conftest  # first, since it sets the precision and the threads

# isort: split
import jax
from generated.axes import AXES
from generated.draw import draw
from generated.judge import judge
from generated.program import SIMULATORS
from generated.shrink import shrink

TIME_LIMIT = 120  # seconds of CPU. Most programs take under one, and a few repeated estimates 40.


def give_up(*_):
    raise TimeoutError(f"The program did not end within {TIME_LIMIT} s of CPU.")


def seeds_in(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def report(program):
    """Judge a program. The verdict, and for a failure the error with its script."""
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, TIME_LIMIT)
    try:
        return judge(program), ""
    except Exception as error:
        return "failed", "".join(traceback.format_exception(error, limit=None, chain=False))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def search(seeds, log, shrinks=False):
    counts = Counter(right=0, refused=0, failed=0)
    for done, seed in enumerate(seeds, start=1):
        program, start = draw(seed), time.process_time()
        verdict, details = report(program)
        counts[verdict] += 1
        print(f"seed {seed}: {verdict} in {time.process_time() - start:.2f} s", file=log)
        if details:
            print(report(shrink(program))[1] if shrinks else details, file=log)
        log.flush()
        if done % 500 == 0:
            jax.clear_caches()  # compiled programs would fill the memory
    print(f"{counts.total()} programs: {dict(counts)}, {time.process_time():.0f} s", file=log)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="+", type=seeds_in, help="such as 7, or 0-4999")
    parser.add_argument("--log", type=argparse.FileType("a"), default=sys.stdout)
    parser.add_argument("--shrink", action="store_true", help="make each failure plainer")
    parser.add_argument("--plugins", action="store_true", help="draw only providers' devices")
    given = parser.parse_args()
    if given.plugins:
        AXES["device"] = {name: 1 for name in AXES["device"] if name not in SIMULATORS}
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # it logs every refusal in a callback
    conftest.cache_aer_targets()
    seeds = [seed for span in given.seeds for seed in span]
    sys.exit(search(seeds, given.log, given.shrink)["failed"] > 0)

"""A companion process that notes when its job was suspended.

No clock stops for SIGSTOP or a cgroup freeze, and a rank cannot tell either from a long call that
holds its GIL. This process only sleeps, so it wakes late only if it was suspended too. Each line of
its input is a time on the monotonic clock, and the reply is the seconds suspended since then.
"""

from __future__ import annotations

import os
import select
import sys
import time

POLL_SECONDS = 0.1
LATE_SECONDS = 2 * POLL_SECONDS  # a sleep that took longer was interrupted by a suspension


def serve(rank: int) -> None:
    gaps: list[tuple[float, float]] = []
    last = time.monotonic()
    while os.getppid() == rank:
        asked = select.select([0], [], [], POLL_SECONDS)[0]
        now = time.monotonic()
        if now - last > LATE_SECONDS or is_stopped(rank):
            gaps.append((last, now))
        last = now
        if asked:
            if not (line := os.read(0, 4096)):
                return
            since = float(line)
            gaps = [(max(start, since), end) for start, end in gaps if end > since]
            os.write(1, b"%f\n" % sum(end - start for start, end in gaps))


def is_stopped(rank: int) -> bool:
    """Whether the rank alone has been sent SIGSTOP, as some launchers do. Only Linux says."""
    try:
        with open(f"/proc/{rank}/stat", "rb") as stat:
            return stat.read().rpartition(b")")[2].split()[:1] == [b"T"]
    except OSError:
        return False


if __name__ == "__main__":
    serve(int(sys.argv[1]))

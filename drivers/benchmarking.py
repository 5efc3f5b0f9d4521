"""What the benchmarks share."""

import sys


def print_table(heads, rows):
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for cells in rows:
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def whole(result):
    """A signal stops only the study at hand, whose figures must not count."""
    if result.status == "stopped":
        sys.exit("Stopped in the middle of a study, which is not kept.")
    return result

"""One line of progress on standard error."""

import sys

WIDTH = 30


def draw(share: float, note: str, end: str = "") -> None:
    bar = ("#" * round(WIDTH * min(share, 1.0))).ljust(WIDTH, "-")
    print(f"\r[{bar}] {note:44}", end=end, file=sys.stderr, flush=True)

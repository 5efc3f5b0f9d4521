"""`python -m hpcmmc` is the `hpcmmc` program."""

import sys

from hpcmmc.cli import main

if __name__ == "__main__":
    sys.exit(main())

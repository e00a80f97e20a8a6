"""The same as the installed `qterm` command."""

import sys

from qterm.lab.cli import main

if __name__ == "__main__":
    sys.exit(main())

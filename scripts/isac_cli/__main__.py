"""`python -m isac_cli` is the `isac-gym` command."""

import sys

from isac_cli.main import main

if __name__ == "__main__":
    sys.exit(main())

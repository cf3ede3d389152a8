"""`python -m fesplit` is the command `fesplit`."""

import sys

from fesplit.cli.main import main

sys.exit(main())

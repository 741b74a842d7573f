"""`python -m rxd` is the `rxd` command."""

import sys

from rxd.cli.main import main

sys.exit(main())

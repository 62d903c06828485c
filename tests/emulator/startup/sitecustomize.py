"""Python imports this at start-up in every process that scripts/emulate.sh runs."""

import sys
from pathlib import Path

# Only for this import: the tests' other modules must not hide a user's.
sys.path.insert(0, str(Path(__file__).parents[2]))
try:
    from emulator import hooks
finally:
    del sys.path[0]

hooks.install()

"""`python -m gpm` is the `gpm` command."""

from gpm.cli import main

if __name__ == "__main__":
    main()

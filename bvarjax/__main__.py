"""`python -m bvarjax` is the `bvarjax` command."""

from bvarjax.cli import main

main()

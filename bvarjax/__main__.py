"""`python -m bvarjax` is the `bvarjax` command."""

from bvarjax.cli.commands import main

main()

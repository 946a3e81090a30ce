"""The `bvarjax` command."""

from bvarjax.cli.commands import app, main

__all__ = ["app", "main"]

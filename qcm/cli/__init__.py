"""The command line, with the tables and summaries that it prints."""

from qcm.cli.commands import app, main

__all__ = ["app", "main"]

"""The ``jaxce`` command."""

from jaxce.cli.commands import main

__all__ = ["main"]

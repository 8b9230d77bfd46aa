"""Options in, messages out: the command line."""

from .commands import app, main

__all__ = ["app", "main"]

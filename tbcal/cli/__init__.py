"""Options in, messages out: the command line."""

from .commands import app, main, script

__all__ = ["app", "main", "script"]

"""`python -m tbcal`."""

from .cli.commands import main

main()

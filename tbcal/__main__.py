"""`python -m tbcal`."""

from .cli import main

main()

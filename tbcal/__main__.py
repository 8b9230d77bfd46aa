"""`python -m tbcal`."""

from .cli import script

if __name__ == "__main__":
    script()

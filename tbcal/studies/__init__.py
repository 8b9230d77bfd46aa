"""A study, run into a folder."""

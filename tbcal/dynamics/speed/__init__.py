"""Rewriting declared flows into the forms that compile to the fastest code."""

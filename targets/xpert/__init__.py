"""Targets and inputs of the study xpert."""

"""Targets and inputs of the study cape-town."""

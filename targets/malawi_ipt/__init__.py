"""Targets and inputs of the study malawi-ipt."""

"""Targets and inputs of the study london-tracing."""

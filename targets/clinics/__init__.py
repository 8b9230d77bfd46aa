"""Targets and inputs of the study clinics."""

"""Demography and economics for every country, and WHO's and UNAIDS's figures for a few."""

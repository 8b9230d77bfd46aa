"""A TB model of 160 cells with ages and mixing, in tbcal, C and summer."""

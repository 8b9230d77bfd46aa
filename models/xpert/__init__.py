"""Xpert MTB/RIF in southern Africa (Menzies et al., PLoS Med 2012; 9: e1001347)."""

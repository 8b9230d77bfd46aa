"""Contact tracing in London (Cavany et al., Thorax 2019; 74: 185-93)."""

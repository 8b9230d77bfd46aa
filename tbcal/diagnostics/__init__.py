"""Whether a fit can be trusted. Every check reads the saved tree alone."""

"""Where work runs: threads, devices and clusters."""

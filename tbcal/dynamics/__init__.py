"""One declaration of compartments and flows, and the engines that run it."""

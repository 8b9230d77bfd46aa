"""A fixed-step time loop and its adjoint as machine code, with one run in each vector lane."""

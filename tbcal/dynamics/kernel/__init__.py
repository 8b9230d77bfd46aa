"""The fast path: a solve and its adjoint as machine code, with a run in each vector lane.

A trace is `opened`, turned by `scalars` into a `graph`, and written out as `functions`. A `program`
puts one of the `schemes` around those, and `primitives` show it to JAX. `loop` is the way in.
"""

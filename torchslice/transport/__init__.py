"""One-dimensional optimal transport along projections.

`problem` is the entry. It picks a matcher: `exact` sorts, `binned` uses histograms, and `sharded`
sorts across processes. `ranked` is the reference in plain torch, and `cpu/` holds the kernels.
Throughout, B counts the laws of a batch, L directions, N and M points, and n dimensions.
"""

"""One-dimensional optimal transport along projections."""

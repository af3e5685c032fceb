# Millions of points: histograms in place of sorting, and only the first and last states.
version: 1
bins: 4096
keep: ends

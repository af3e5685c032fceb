"""The kernels behind `ts.match`. `multiscale` is the entry, and uses all the others."""

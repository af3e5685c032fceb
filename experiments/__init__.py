"""The paper's examples, comparisons and benchmarks. `python -m experiments --help` lists them."""

"""Speed and memory beside the peers. Run `python -m experiments.bench`, or `make bench`."""

"""The demo, the examples, the benchmark and the studies. Run them with `python -m`."""

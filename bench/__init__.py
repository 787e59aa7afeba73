"""The benchmarks. `python -m bench` lists them, and runs any of them."""

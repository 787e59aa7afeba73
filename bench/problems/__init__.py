"""What the benchmarks are run on: tables, generated problems, and the peers' results."""

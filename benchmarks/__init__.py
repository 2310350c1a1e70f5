"""Speed, memory and accuracy against peers. Run them with ``python -m benchmarks``."""

"""Run each benchmark as `python -m benchmarks.<folder>.<name>` in the checkout."""

"""Benchmarks and simulations. Run each as `python -m benchmarks.<name>` in the checkout."""

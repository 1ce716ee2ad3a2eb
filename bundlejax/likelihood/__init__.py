"""The sieve likelihood: choice probabilities, their parameters, and sums over rows."""

"""The estimator families and their common base. Private."""

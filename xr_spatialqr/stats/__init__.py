"""Bandwidths, standard errors and scores on plain arrays. Private."""

"""Sweeps, comparisons and pictures of runs."""

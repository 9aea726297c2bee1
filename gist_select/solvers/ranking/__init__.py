"""Ranking for discounted cumulative gain."""

"""Matroids and class quotas."""

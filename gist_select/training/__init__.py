"""Selections in training code."""

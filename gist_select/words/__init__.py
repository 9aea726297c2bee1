"""Texts compared by their words: equal, overlapping, or one inside another."""

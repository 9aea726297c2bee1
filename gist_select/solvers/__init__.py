"""Combinatorial algorithms that run on the CPU."""

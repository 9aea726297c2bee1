"""Neighbour graphs and their builders."""

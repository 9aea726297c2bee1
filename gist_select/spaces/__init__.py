"""Distances in blocks, from embeddings, a matrix or a graph."""

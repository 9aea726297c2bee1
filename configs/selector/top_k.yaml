# The best scores.
name: top_k

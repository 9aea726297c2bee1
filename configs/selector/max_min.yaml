# Farthest-first (k-center); ignores scores.
name: max_min

# @package _global_
k: 4
job:
  name: diverse_sets
  input: null             # an edge list; for family=listed, one set of words a line
  family: spanning_trees  # matchings or listed
  max_size: null          # of a matching
  algorithm: auto         # or draw
  weight_column: null
  weight_offset: 0
  iterations: null
  time_limit: null

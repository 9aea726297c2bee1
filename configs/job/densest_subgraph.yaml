# @package _global_
k: 5
job:
  name: densest_subgraph
  input: null  # a matrix of weights in [0, 1]; data.scores adds a utility
  parts: null
  tolerance: null
  iterations: null
  time_limit: null

# @package _global_
k: 10
job:
  name: asymmetric_max_min
  input: null      # an edge list, a TSPLIB file or a matrix
  format: null     # edges, tsplib or matrix
  algorithm: auto  # exact, greedy, antichain, bac, bcr, bcf or random
  closure: false   # close a matrix by shortest paths
  directed: null
  weight_column: null
  weight_offset: 0
  iterations: null
  time_limit: null

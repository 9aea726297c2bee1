# @package _global_
k: null              # null takes an MDPLIB file's own, else 5
job:
  name: max_sum
  input: null        # MDPLIB, TSPLIB, LETOR or a matrix; data.scores adds weights
  format: null       # mdplib, tsplib, letor or matrix
  algorithm: tabu    # greedy, greedy_pair, edge_greedy, local_search, exact, mmr or qptas
  lam: 1.0
  eps: 0.5
  parts: null
  tolerance: null
  iterations: null
  time_limit: null

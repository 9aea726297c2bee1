name: dcg_rank
input: null      # TREC diversity judgments
algorithm: auto  # greedy, exact or ptas
requirement: 1   # documents that a subtopic needs, or all if it has fewer
prefix: 1
gamma: 0.05
iterations: null
time_limit: null

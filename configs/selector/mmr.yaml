# Maximal marginal relevance.
name: mmr

# Sample by score and skip near-copies: good at every budget.
name: auto

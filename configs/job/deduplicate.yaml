# Keep one row of each group of near-copies, the best by data.scores. data.against drops copies of another set too.
name: deduplicate
threshold: null  # rows nearer than this are copies; 0 means exact copies only; null chooses it from the data
similarity: null  # in place of threshold: rows above this cosine similarity are copies, as other tools take it
compare: auto  # embeddings, words (runs no model) or both; auto is both for texts, but embeddings with a threshold
match: null  # columns that must be equal in two copies; null takes pictures and other texts, and [] none

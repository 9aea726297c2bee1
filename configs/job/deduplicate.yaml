# Keep one row of each group of near-copies, the best by data.scores. data.against drops copies of another set too.
name: deduplicate
threshold: null  # rows nearer than this are copies; 0 means exact copies only; null chooses it from the data

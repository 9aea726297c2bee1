# Scores less the similarity of neighbouring picks, on a graph.
name: submod

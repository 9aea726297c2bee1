# GIST with the submod utility, on a graph.
name: gist_submod

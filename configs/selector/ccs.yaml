# Coverage-centric selection: drop the hardest rows, then draw evenly from strata of difficulty.
name: ccs

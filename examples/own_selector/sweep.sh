#!/bin/sh
# Compares the selector in my_selector.py with two of ours, on the built-in digits. Run it in this folder.
# For your own data, add settings: sh sweep.sh data.embeddings=emb.npy data.labels=labels.csv
gist-select -m selector.name=auto,herding,my_selector.far_and_hard k=0.02,0.05,0.1 seed=0,1,2 out=runs/sweep "$@"

"""Prepare data for tuning a language model: drop copies and test leaks, then fill a budget of tokens.

python clean_for_tuning.py train.jsonl test.jsonl tuning.jsonl --tokens 2000000

Each line is a record: a chat under "messages", an instruction and its output, or a "text".
"""

import argparse
import json
from pathlib import Path

import gist_select as gs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("train", type=Path)
parser.add_argument("test", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--tokens", type=int, default=2_000_000, help="as the embedding model counts them")
options = parser.parse_args()

lines = [line for line in options.train.read_bytes().splitlines() if line.strip()]
pool = gs.embed([json.loads(line) for line in lines], out="embedded/train")
test = gs.embed(options.test, out="embedded/test")

found = gs.deduplicate(pool.embeddings, against=test.embeddings)
print(f"Dropped {len(found.dropped)} copies, {found.leaked.sum()} of them of test records. {found.reason}")

tokens = pool.tokens[found.keep]
picks = gs.select(pool.embeddings[found.keep], min(options.tokens, tokens.sum()), costs=tokens)
options.out.write_bytes(b"".join(lines[row] + b"\n" for row in sorted(found.keep[picks.indices])))
print(f"Wrote {len(picks)} of {len(lines)} records, with {picks.cost:,.0f} tokens, to {options.out}")

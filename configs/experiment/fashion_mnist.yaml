# @package _global_
# About a minute on two cores. Needs Debian's dataset-fashion-mnist, or its four files in data.root.
defaults:
  - override /job: protocol

k: 0.3
metric: cosine
data:
  source: fashion_mnist
  root: /usr/share/datasets/fashion-mnist

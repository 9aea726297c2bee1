# @package _global_
# The GIST paper's settings. Not reproduced: this has run only on a tiny image folder.
# Needs data.images and data.test_images. The paper states no batch size or weight decay;
# those are ResNet's usual ones. graph.degree=null selects exactly instead of on the paper's graph.
defaults:
  - override /job: protocol
  - override /selector: gist_submod

k: 0.3
metric: cosine
memory: 8GB
diversity: 0.05
graph:
  degree: 10
model:
  image_size: 224
train:
  network: resnet56
  seed_epochs: 450
  epochs: 90
  least_steps: 0
  batch_size: 256
  learning_rate: 0.1
  weight_decay: 0.0001
  milestones: [5, 30, 69, 80]
  workers: 8

# @package _global_
# Train a seed model, embed and score, select, retrain, evaluate.
job:
  name: protocol
train:
  network: small_cnn  # mlp, resnet56, a torchvision name, or timm/ and a timm name
  seed_share: 0.1
  seed_epochs: null   # null takes epochs
  dynamics: false     # record the seed model's run for the default selector; best with seed_share=1
  epochs: 10
  least_steps: 300    # small subsets train for more epochs
  batch_size: 128
  learning_rate: 0.003
  weight_decay: 0.05
  milestones: []      # if given: Nesterov SGD, whose rate falls tenfold at these epochs; else AdamW
  workers: 0

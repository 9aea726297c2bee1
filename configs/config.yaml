defaults:
  - _self_
  - data: auto
  - selector: auto
  - engine: local
  - job: select
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

k: 0.1                # a count (an int) or a share (a float)
diversity: 0.5        # 0 cares for scores alone, 1 for distances alone
metric: euclidean     # cosine; precomputed if data.embeddings is a distance matrix
quota: null           # proportional, balanced, equal, or {label: count}; needs labels
seed: 0
device: null          # cpu, cuda or cuda:N; null takes CUDA if there is one
memory: 4GB           # working memory, on the host and on the device
verify: null          # measure the true diversity in full: true, false, or null for "if quick"

out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
overwrite: false
checkpoint_every: 60  # seconds
cache: ${oc.env:GIST_SELECT_CACHE,'~/.cache/gist_select'}  # graphs, embeddings and trained models
progress: true
report: true

data:
  embeddings: null    # a file, a folder or a glob; null takes the built-in digits
  scores: null
  logits: null        # in place of scores
  score: margin       # how logits become scores: margin, entropy, least_confidence, or bald for a stack of passes
  logits_kind: auto   # what data.logits holds: logits or probabilities; see kind in gs.margin
  labels: null        # an empty cell leaves its row without a label
  merge_labels: true  # Cat and cat are one class
  ids: null
  preselected: null
  images: null        # in place of embeddings: a folder of images
  test_images: null   # for job=protocol
  skip_unreadable: false
  # Set these only when an error asks for one.
  embeddings_key: null
  scores_key: null
  logits_key: null
  labels_key: null
  ids_key: null
  preselected_key: null
  preselected_by: null  # index or id
  id_column: null
  match_by: auto      # for files that share no ids: position or row_number
  encoding: null
  delimiter: null     # comma, semicolon, tab, pipe or space
  decimal: null       # point or comma
  header: null

selector:
  diversity: ${diversity}
  eps: 0.05           # the step between GIST's thresholds
  partition: null     # labels, random, clusters or a number of clusters: solve parts separately

graph:
  degree: null        # select on a neighbour graph of this degree, as the GIST paper does
  backend: auto       # exact, approximate or torch

model:                # embeds data.images
  name: resnet18      # a torchvision name, or timm/ and a timm name
  weights: null       # a checkpoint; null takes the pretrained weights
  classes: null
  layer: null
  image_size: null
  batch_size: 64
  workers: 2

hydra:
  run:
    dir: ${out}
  sweep:
    dir: ${out}
  output_subdir: null  # run.json holds the config, and appears only with the results
  job:
    name: gist-select
    chdir: false
  callbacks:
    summary:
      _target_: gist_select.jobs._sweep.SweepSummary
  help:
    app_name: gist-select
    template: |
      gist-select picks the rows of a data set that are valuable and far apart.

        gist-select                       # try it on the built-in digits
        gist-select check                 # test this machine
        gist-select data.embeddings=emb.npy data.scores=margin.npy k=0.3 out=runs/a
        gist-select -m selector=gist,max_sum,max_min,random k=0.1,0.3,0.5

      Groups (group=option):

      $APP_CONFIG_GROUPS
      Settings (key=value):

      $CONFIG
      Hydra's own flags: --hydra-help

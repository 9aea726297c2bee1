defaults:
  - _self_
  - data: auto
  - selector: auto
  - engine: local
  - job: select
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

k: 0.1                # a count (an int) or a share (a float); with data.costs, a total cost or a share of all costs.
                      # A list such as [0.1,0.3] gives nested subsets
diversity: 0.5        # 0 cares for scores alone, 1 for distances alone
metric: euclidean     # cosine; precomputed if data.embeddings is a distance matrix
quota: null           # proportional, balanced, equal, or {name: count or share}; needs data.labels or data.groups
seed: 0
device: null          # cpu, cuda or cuda:N; null takes CUDA if there is one
memory: null          # working memory, such as 16GB; null is 4GB on the host, and what is free on a GPU
verify: null          # measure the true diversity in full: true, false, or null for "if quick"

out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
export: null          # write the chosen records (.jsonl, .json, .parquet, .csv, .tsv, .txt), or a folder of
                      # images or shards, stored as the source is
export_links: false   # images as symbolic links instead of copies
export_escaped: false # in a CSV, put an apostrophe before cells that a spreadsheet would run
overwrite: false
checkpoint_every: 60  # seconds
cache: ${oc.env:GIST_SELECT_CACHE,'~/.cache/gist_select'}  # graphs, embeddings and trained models
progress: true
report: true

data:
  embeddings: null    # a file, a folder, a glob, a list or a URL; null takes the built-in digits
  scores: null
  logits: null        # in place of scores
  score: margin       # how logits become scores: margin, entropy, least_confidence, or bald for a stack of passes
  logits_kind: auto   # what data.logits holds: logits or probabilities; see kind in gs.margin
  labels: null        # an empty cell leaves its row without a label
  label_kind: null    # classes, numbers or sets; null takes what the labels evidently are
  groups: null        # a file or a column, such as each row's source, among which quota shares the budget
  encode_table: false # data.embeddings is a table of mixed columns: scale numbers, encode categories, fill gaps
  merge_labels: true  # Cat and cat are one class
  ids: null
  preselected: null   # rows that are taken already: a file, a run folder, or a list of those
  images: null        # in place of embeddings, or beside them: a folder, a manifest, Parquet or tar shards
  root: null          # the folder that a manifest's paths start from; null takes the manifest's own
  texts: null         # in place of embeddings, or beside them: a table, a file of lines, or a folder of shards
  records: null       # the table to export from, if the pool is embeddings or images
  skip_unreadable: false  # leave out broken images and empty texts
  costs: null         # a file, a column of the records, or tokens
  target: null        # examples of what the model will face: texts, images or embeddings, like the pool
  avoid: null         # the same kinds, such as a test set: no pick is a near-copy of one
  avoid_within: null  # the distance of a near-copy; null chooses it from the data
  against: null       # these four are other names of avoid
  test_texts: null
  test_embeddings: null
  test_images: null   # job=protocol measures its accuracy on them instead
  # Set these only when an error asks for one.
  embeddings_key: null
  images_key: null    # a column, or the ending of a tar's members
  texts_key: null     # a column, or a list of columns to join
  avoid_key: null
  target_key: null
  costs_key: null
  scores_key: null
  logits_key: null
  labels_key: null
  groups_key: null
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
  backend: auto       # exact, faiss, torch or approximate

model:                # embeds data.images or data.texts
  name: resnet18      # a torchvision name, timm/ and a timm name, or a Hugging Face name or folder. For texts,
                      # one of sentence-transformers; left as it is, sentence-transformers/all-MiniLM-L6-v2
  weights: null       # a checkpoint; null takes the pretrained weights
  classes: null
  layer: null
  image_size: null
  precision: null     # float32, bfloat16, float16, or fast, which also decodes large JPEGs at reduced size
  prompt: null        # put before each text, such as "query: "
  long_texts: cut     # or pieces: embed the whole text, as the mean of its pieces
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
        gist-select data.texts=train.csv k=0.1 export=small.csv
        gist-select job=deduplicate data.images=photos export=distinct
        gist-select job=check_labels data.texts=train.csv
        gist-select data.images='s3://bucket/train-{0000..1023}.tar' k=0.3 export=small
        gist-select job=embed data.images=photos out=runs/embedded
        gist-select job=label_next data.texts=pool.csv k=100
        gist-select -m data.texts=train.csv selector=auto,herding,gist k=0.1,0.3 seed=0,1,2

      Groups (group=option):

      $APP_CONFIG_GROUPS
      Settings (key=value):

      $CONFIG
      Hydra's own flags: --hydra-help

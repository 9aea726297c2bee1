name: ray
address: null         # null starts a private instance on this machine
workers: null         # null takes one a GPU, or all CPUs
cpus_per_worker: 1
gpus_per_worker: null

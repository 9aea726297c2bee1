name: ray
address: null         # null starts a private instance on this machine
workers: null         # null takes one for each free GPU, or all free CPUs
cpus_per_worker: 1
gpus_per_worker: null # null takes 1 if the cluster has GPUs and device is not cpu

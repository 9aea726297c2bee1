# From the checkout's root:
#   docker build -f docker/Dockerfile --target cpu -t gist-select:cpu .
#   docker build -f docker/Dockerfile --target cuda -t gist-select:cuda .
# For drivers 525 to 579, or cards older than Turing (V100, P100), add --build-arg CUDA=cu126.
FROM python:3.11.14-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
# Caches live in the mounted folder, so that they outlast the container and any --user can write them.
ENV HOME=/data/.cache/home USER=gist NUMBA_CACHE_DIR=/data/.cache/numba GIST_SELECT_CACHE=/data/.cache/gist_select
RUN useradd --uid 1000 gist && install -d -o gist /data
COPY pyproject.toml README.md LICENSE /src/
COPY gist_select /src/gist_select
COPY configs /src/configs
COPY docker/install docker/constraints.txt /src/docker/
WORKDIR /data
ENTRYPOINT ["gist-select"]

FROM base AS cpu
# PyTorch's CPU build is some gigabytes smaller than its default one.
RUN HOME=/root bash /src/docker/install cpu cpu
USER gist
VOLUME /data

# The torch and faiss-gpu wheels bring the CUDA libraries; the NVIDIA container runtime adds the driver.
# faiss-gpu has wheels for x86-64 only.
FROM base AS cuda
ARG CUDA=cu130
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Triton needs a C compiler at run time.
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*
RUN HOME=/root bash /src/docker/install gpu "$CUDA"
USER gist
VOLUME /data

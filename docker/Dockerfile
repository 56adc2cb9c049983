# From the top of the checkout:
#   docker build -f docker/Dockerfile -t gpu-mimo .
# For a CUDA 12 driver, or a GPU of compute capability below 7.5, add --build-arg CUDA_VERSION=12
ARG CUDA_VERSION=13

# Not nvidia/cuda: each of its tags refuses most drivers older than itself. The CUDA extra brings
# every library that is needed, and those run on any driver of their major version.
FROM docker.io/library/ubuntu:24.04 AS base
# The distribution keeps only the newest build of each package, so pinned versions would break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS build
ARG CUDA_VERSION
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml CMakeLists.txt README.md ./
COPY gpu_mimo gpu_mimo
RUN python3 -m venv /opt/gpu-mimo \
    && GPU_MIMO_REQUIRE_NATIVE=1 /opt/gpu-mimo/bin/pip install --no-cache-dir \
        ".[plot,cuda${CUDA_VERSION%%.*}]"

FROM base
COPY --from=build /opt/gpu-mimo /opt/gpu-mimo
RUN useradd --create-home --uid 10001 mimo \
    && install --directory --owner mimo /data \
    && install --directory --mode 1777 /tmp/cupy
# The caches lie in /tmp so that they are writable under any --user. A volume that is mounted on
# /tmp/cupy takes that folder's mode, and keeps the compiled kernels from one run to the next.
ENV PATH=/opt/gpu-mimo/bin:$PATH \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    NVIDIA_REQUIRE_CUDA="cuda>=12.0"
USER 10001
WORKDIR /data
# CuPy writes files that only their owner can read, so each user has a folder in its cache.
ENTRYPOINT ["/bin/sh", "-c", "CUPY_CACHE_DIR=$CUPY_CACHE_DIR/$(id -u) exec gpu-mimo \"$@\"", "gpu-mimo"]
CMD ["demo"]

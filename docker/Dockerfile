# From the top of the checkout:
#   docker build -f docker/Dockerfile -t gpu-mimo .
# For a CUDA 12 driver, add --build-arg CUDA_VERSION=12.9.1
ARG CUDA_VERSION=13.0.1

FROM docker.io/nvidia/cuda:${CUDA_VERSION}-base-ubuntu24.04 AS base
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
# The CUDA extra brings NVRTC and the CUDA libraries, so the small base image is enough.
RUN python3 -m venv /opt/gpu-mimo \
    && GPU_MIMO_REQUIRE_NATIVE=1 /opt/gpu-mimo/bin/pip install --no-cache-dir \
        ".[plot,cuda${CUDA_VERSION%%.*}]"

FROM base
COPY --from=build /opt/gpu-mimo /opt/gpu-mimo
RUN useradd --create-home --uid 10001 mimo \
    && install --directory --owner mimo /data
# The caches lie in /tmp so that they are writable under any --user.
ENV PATH=/opt/gpu-mimo/bin:$PATH \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /data
ENTRYPOINT ["gpu-mimo"]
CMD ["demo"]

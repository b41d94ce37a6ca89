# docker build --target cuda -t gpurw .     then  docker run --gpus all -v "$PWD:/data" gpurw doctor
# docker build --target cpu -t gpurw:cpu .  then  docker run -v "$PWD:/data" gpurw:cpu amplitude circuit.qasm

# Kernels are compiled for a processor that all of an architecture's machines match, so that they carry over.
FROM python:3.11-slim AS for-amd64
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""

FROM python:3.11-slim AS for-arm64
ARG CPU=generic
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""

# hadolint ignore=DL3006
FROM for-${TARGETARCH} AS base
RUN useradd --create-home --uid 1000 gpurw && install -d -o gpurw /data
COPY pyproject.toml README.md LICENSE /source/
COPY gpurw /source/gpurw
RUN pip install --no-cache-dir "/source[dask,plot]"
# Numba reads its cache only where it can write. In a read-only container, or as another user, a job compiles anew.
ENV NUMBA_CACHE_DIR=/home/gpurw/.cache/numba
WORKDIR /data
ENTRYPOINT ["gpurw"]
CMD ["--help"]

FROM base AS cpu
USER 1000
RUN ["gpurw", "compile"]

# NVRTC and cuBLAS come as wheels, and the NVIDIA Container Toolkit supplies the driver. Use cuda12 for an older one.
FROM base AS cuda
ARG CUDA=cuda13
RUN pip install --no-cache-dir "/source[${CUDA}]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
RUN ["gpurw", "compile"]

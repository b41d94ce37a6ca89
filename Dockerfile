# docker build --target cuda -t gpurw .     then  docker run --gpus all -v "$PWD:/data" gpurw doctor
# docker build --target cpu -t gpurw:cpu .  then  docker run -v "$PWD:/data" gpurw:cpu amplitude circuit.qasm

FROM python:3.11-slim AS base
RUN useradd --create-home --uid 1000 gpurw && install -d -o gpurw /data
COPY pyproject.toml README.md LICENSE /source/
COPY gpurw /source/gpurw
RUN pip install --no-cache-dir "/source[dask,plot]"
# Mount a volume on the home folder to keep compiled kernels between containers. If it is read-only, each compiles anew.
ENV NUMBA_CACHE_DIR=/home/gpurw/.cache/numba
WORKDIR /data
ENTRYPOINT ["gpurw"]
CMD ["--help"]

FROM base AS cpu
USER 1000

# NVRTC and cuBLAS come as wheels, and the NVIDIA Container Toolkit supplies the driver. Use cuda12 for an older one.
FROM base AS cuda
ARG CUDA=cuda13
RUN pip install --no-cache-dir "/source[${CUDA}]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

# Build from the project's root: docker build -f docker/Dockerfile -t spod-fenicsx .
FROM debian:13-slim

# The release fixes these versions; Debian deletes superseded builds, so exact pins would break with each fix.
# hadolint ignore=DL3008
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates make python3.13 python3.13-dev python3.13-venv \
        gcc libc6-dev libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --create-home --uid 1000 spod

# By default torch comes without CUDA where that wheel can be reached. "cpu" insists on it.
ARG TORCH_BACKEND=""
WORKDIR /opt/spod
COPY . .
RUN env ${TORCH_BACKEND:+"UV_TORCH_BACKEND=$TORCH_BACKEND"} SPOD_EXTRAS=control,gym UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 \
        PIP_NO_CACHE_DIR=1 make setup

# The container runs with the host user's id, which has no home here and no name.
ENV PATH=/opt/spod/.venv/bin:$PATH \
    HOME=/var/cache/spod \
    XDG_CACHE_HOME=/var/cache/spod \
    NUMBA_CACHE_DIR=/var/cache/spod/numba \
    USER=spod
RUN docker/warm-caches.sh \
 && chmod -R a+rwX /var/cache/spod \
 && install -d -o spod -g spod /results

USER 1000
WORKDIR /results
CMD ["/opt/spod/docker/demos.sh"]

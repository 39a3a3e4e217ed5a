# HOST_USER=$(id -u):$(id -g) docker compose run --rm spod
# Compose starts a relative RESULTS at the folder of this file.
services:
  spod:
    image: spod-fenicsx
    platform: linux/amd64
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        TORCH_BACKEND: ${TORCH_BACKEND:-}
    user: ${HOST_USER:?Set HOST_USER to your user and group id, such as 1000:1000}
    init: true
    shm_size: 1gb # MPI passes messages through shared memory
    environment:
      RANKS: ${RANKS:-2}
    volumes:
      # The folder exists already; one that Docker had to create would belong to root.
      - type: bind
        source: ${RESULTS:-.}
        target: /results

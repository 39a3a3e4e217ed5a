# The same service, for: docker compose -f docker/compose.yaml
services:
  spod:
    extends:
      file: ../compose.yaml
      service: spod

# A scheduler and two workers on one machine. See docs/guides/clusters.md.
# No port is published: whoever reaches a Dask scheduler can run any code on its workers.
name: talglm

x-talglm: &talglm
  image: talglm:0.3.0
  pull_policy: never
  init: true
  # Run as the owner of the data folder, so that the job can write to it.
  user: ${TALGLM_USER:-10001}
  volumes:
    - ${TALGLM_DATA:?Set TALGLM_DATA to the folder that holds the data}:/data
  working_dir: /data
  # Passed on only if they are set.
  environment:
    - AWS_ACCESS_KEY_ID
    - AWS_SECRET_ACCESS_KEY
    - AWS_SESSION_TOKEN
    - AWS_DEFAULT_REGION
    - AWS_ENDPOINT_URL

services:
  scheduler:
    <<: *talglm
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    restart: unless-stopped

  worker:
    <<: *talglm
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 2GiB, --no-dashboard]
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: 2

  job:
    <<: *talglm
    entrypoint: [talglm]
    profiles: [job]
    depends_on: [worker]

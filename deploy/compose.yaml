# docker compose -f deploy/compose.yaml run --build --rm job
x-ebdask: &ebdask
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  volumes: ["data:/data", "../pipelines/jobs:/jobs:ro"]

services:
  scheduler:
    <<: *ebdask
    command: [dask, scheduler]
  worker:
    <<: *ebdask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB]
    deploy: {replicas: 2}
  job:
    <<: *ebdask
    depends_on: [scheduler, worker]
    environment: {DASK_SCHEDULER_ADDRESS: "tcp://scheduler:8786"}
    command:
      - sh
      - -ec
      - |
        test -d experiments || ebdask simulate experiments
        exec ebdask refresh /jobs/run.toml --input experiments --output lake --min-workers 2

volumes:
  data:

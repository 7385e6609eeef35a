# The service alone, or with the profile `cluster` a Dask scheduler and workers too. See docs/guide/deployment.md.

x-container: &container
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args: [RUST_IMAGE, PYTHON_IMAGE]
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-dask: &dask
  <<: *container
  profiles: [cluster]
  networks: [cluster]
  # Or else each container would leave an empty volume behind.
  tmpfs: [/tmp, /data]

services:
  rmcserve:
    <<: *container
    ports: ["${RMCSERVE_PUBLISHED_HOST:-127.0.0.1}:${RMCSERVE_PUBLISHED_PORT:-8000}:8000"]
    networks: [default, cluster]
    volumes: ["rmcserve-data:/data"]
    cpus: ${RMCSERVE_CPUS:-0}
    environment:
      RMCSERVE_TOKEN: ${RMCSERVE_TOKEN:?set it to a long random word, here or in docker/.env}
      # Each is passed on if it is set, in the shell or in .env.
      RMCSERVE_ALLOWED_HOSTS:
      RMCSERVE_CHECKPOINT_SECONDS:
      RMCSERVE_CLUSTER:
      RMCSERVE_CORS_ORIGINS:
      RMCSERVE_KEEP_ALIVE_SECONDS:
      RMCSERVE_LOG_LEVEL:
      RMCSERVE_MAX_BODY_BYTES:
      RMCSERVE_MAX_DIMENSIONS:
      RMCSERVE_MAX_GRID_VALUES:
      RMCSERVE_MAX_JOB_SECONDS:
      RMCSERVE_MAX_QUEUE:
      RMCSERVE_MAX_READING_SECONDS:
      RMCSERVE_MAX_STATES:
      RMCSERVE_MAX_STREAMS:
      RMCSERVE_MAX_TERMS:
      RMCSERVE_MAX_TEXT_CHARACTERS:
      RMCSERVE_MAX_UNPACKED_BYTES:
      RMCSERVE_MAX_UPLOAD_BYTES:
      RMCSERVE_MAX_WORKER_MEGABYTES:
      RMCSERVE_PAUSED_WORKERS:
      RMCSERVE_RETENTION_DAYS:
      RMCSERVE_SIMD:
      RMCSERVE_WORKERS:

  scheduler:
    <<: *dask
    command: [dask, scheduler, --host, scheduler, --no-dashboard]
    healthcheck:
      test: [CMD, python, -IS, /opt/rmcserve/healthcheck.py, "http://scheduler:8787/health"]

  worker:
    <<: *dask
    depends_on: [scheduler]
    # A profile cannot change the service's settings. Without this one, the workers would idle and nobody be told.
    command:
      - sh
      - -c
      - >-
        exec dask worker "$${RMCSERVE_CLUSTER:?set it to tcp://scheduler:8786, or the service will use no worker}"
        --nthreads ${RMCSERVE_WORKER_THREADS:-1} --no-dashboard --dashboard-address 127.0.0.1:8787
    environment:
      RMCSERVE_CLUSTER:
      RMCSERVE_SIMD:
    healthcheck:
      test: [CMD, python, -IS, /opt/rmcserve/healthcheck.py, "http://127.0.0.1:8787/health"]

networks:
  # Dask runs code for whoever reaches it.
  cluster:
    internal: true

volumes:
  rmcserve-data:

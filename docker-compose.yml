x-service: &service
  image: ${FARLINK_IMAGE:-farlink:local}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    redis:
      condition: service_healthy
  logging:
    options: { max-size: 20m, max-file: "3" }
  environment:
    FARLINK_REDIS_URL: redis://redis:6379/0
    FARLINK_REDIS_DIR: /redis
    # Passed on from your shell or .env, where set; see docs/operations.md.
    FARLINK_TOKEN:
    FARLINK_ORIGINS:
    FARLINK_LOG_LEVEL:
    FARLINK_RUN_TTL_SECONDS:
    FARLINK_BATCH_TIMEOUT_SECONDS:
    FARLINK_STALL_SECONDS:
    FARLINK_MAX_UPLOAD_BYTES:
    FARLINK_MAX_PIXELS:
    FARLINK_MAX_CODED_SYMBOLS:
    FARLINK_MAX_DELAY_SECONDS:
    FARLINK_MAX_POINTS:
    FARLINK_MAX_ITERATIONS:
    FARLINK_MAX_SWEEP_SECONDS:
    FARLINK_MAX_ACTIVE_RUNS:
    FARLINK_MAX_STORED_BYTES:

x-check: &check
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 60s

x-worker: &worker
  <<: *service
  pull_policy: never # the gateway's build makes the one image
  depends_on: [gateway]
  mem_limit: ${FARLINK_WORKER_MEMORY:-2g}
  healthcheck:
    <<: *check
    test: [CMD, python, -m, farlink.bus.heartbeats]

services:
  redis:
    image: ${FARLINK_REDIS_IMAGE:-redis:7.4-alpine}
    command: [redis-server, --appendonly, "yes", --appendfsync, everysec, --save, "", --dir, /data,
              --maxmemory, "${FARLINK_REDIS_MAXMEMORY:-5500mb}", --maxmemory-policy, noeviction,
              --auto-aof-rewrite-min-size, 1gb, --rdbcompression, "no", --protected-mode, "no"]
    mem_limit: ${FARLINK_REDIS_MEMORY:-7g}
    init: true
    restart: unless-stopped
    volumes: ["runs:/data"]
    healthcheck:
      <<: *check
      interval: 3s
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]

  gateway:
    <<: *service
    build:
      context: .
      args:
        BASE_IMAGE: ${FARLINK_BASE_IMAGE:-python:3.11-slim-bookworm}
        COMPILED_CODES: ${FARLINK_COMPILED_CODES:-}
    ports: ["127.0.0.1:${FARLINK_PUBLISHED_PORT:-8000}:8000"]
    mem_limit: ${FARLINK_GATEWAY_MEMORY:-6g}
    volumes: ["runs:/redis:ro"] # only to see how much room its disk has
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')"]

  encoder:
    <<: *worker
    command: [python, -m, farlink_services.encoder]

  channel:
    <<: *worker
    command: [python, -m, farlink_services.channel]

  decoder:
    <<: *worker
    command: [python, -m, farlink_services.decoder]

volumes:
  runs:

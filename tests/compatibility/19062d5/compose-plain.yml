# Written by `whittlecdn compose`. Start the cluster with `docker-compose up`, then:
#
#   docker-compose logs -f queues-1
#   docker-compose run --rm load --rate-factor 0.2 --duration 600
#
# The live page is at http://127.0.0.1:8090.

x-whittlecdn:
  version: 1

x-settings: &settings
  WHITTLECDN_POLICY: /inputs/policy.json
  WHITTLECDN_SPEEDUP: ${WHITTLECDN_SPEEDUP:-3.1}
  WHITTLECDN_WATCH: "true"
  WHITTLECDN_DRAIN: "30"
  WHITTLECDN_BROKER: mqtt://broker:1883
  WHITTLECDN_PASSWORD_FILE: /run/whittlecdn/password
  WHITTLECDN_HEALTH_FILE: /tmp/health
  # These are passed on if they are set.
  WHITTLECDN_GUARD:
  WHITTLECDN_LEASE:
  WHITTLECDN_LOG_FORMAT:
  WHITTLECDN_LOG_LEVEL:
  WHITTLECDN_ORDER:
  WHITTLECDN_QUEUE_LIMIT:

x-build: &build
  context: "."
  dockerfile: agents/compose/Dockerfile
  args:
    BASE_IMAGE: ${WHITTLECDN_BASE_IMAGE:-debian:bookworm-slim}

x-service: &service
  restart: unless-stopped
  # Process 1 ignores SIGTERM until it has a handler, which would stall a stop during start-up.
  init: true
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-agent: &agent
  <<: *service
  build: {<<: *build, target: agent}
  # Keep this above WHITTLECDN_DRAIN.
  stop_grace_period: 35s
  depends_on:
    broker: {condition: service_healthy}
    inputs: {condition: service_completed_successfully}
  healthcheck:
    # The file is touched every second while the agent hears its own heartbeat.
    test: ["CMD-SHELL", "find /tmp/health -newermt '5 seconds ago' | grep -q ."]
    interval: 5s
    timeout: 5s
    retries: 2
    start_period: 60s

services:
  broker:
    <<: *service
    build: {<<: *build, target: broker}
    # It makes each role's password on first start; an agent sees only its own.
    volumes:
      - queue-password:/passwords/queue
      - server-password:/passwords/server
      - load-password:/passwords/load
      - monitor-password:/passwords/monitor
    healthcheck:
      # Port 1883 is listening. A connection would add two lines to the log every time.
      test: ["CMD", "grep", "-q", ":075B 0*:0000 0A", "/proc/net/tcp"]
      interval: 2s
      timeout: 5s
      retries: 3
      start_period: 30s

  # Each `up` runs it, to give the agents a copy of your files. They reload when that changes.
  inputs:
    <<: *agent
    entrypoint: [python3, -m, whittlecdn.agents.compose.staging, "3"]
    # To read a file that only its owner may.
    user: root
    cap_add: [DAC_OVERRIDE]
    network_mode: none
    restart: "no"
    depends_on: []
    healthcheck: {disable: true}
    volumes:
      - inputs:/inputs
      - type: bind
        source: "./tuned.json"
        target: /given/policy.json
        read_only: true
        bind: {propagation: rprivate}

  queues-1:
    <<: *agent
    environment:
      <<: *settings
      WHITTLECDN_USERNAME: queue
    volumes:
      - queue-password:/run/whittlecdn:ro
      - inputs:/inputs:ro
    command: [queue, mixed, --shard=1/1]

  servers-1:
    <<: *agent
    environment:
      <<: *settings
      WHITTLECDN_USERNAME: server
    volumes:
      - server-password:/run/whittlecdn:ro
      - inputs:/inputs:ro
    command: [server, mixed, --shard=1/1]

  load:
    <<: *agent
    environment:
      <<: *settings
      WHITTLECDN_USERNAME: load
    volumes:
      - load-password:/run/whittlecdn:ro
      - inputs:/inputs:ro
    # Arguments to `docker-compose run load` replace the command and keep the entrypoint.
    entrypoint: [whittlecdn, load, mixed]
    command: ["--rate-factor=${WHITTLECDN_RATE_FACTOR:-0.25}", --duration=inf]

  monitor:
    <<: *agent
    environment:
      <<: *settings
      WHITTLECDN_USERNAME: monitor
    volumes:
      - monitor-password:/run/whittlecdn:ro
      - inputs:/inputs:ro
    build: {<<: *build, target: monitor}
    command: [monitor, mixed, --host=0.0.0.0, --port=8090, --allow-host=monitor]
    ports: ["127.0.0.1:${WHITTLECDN_MONITOR_PORT:-8090}:8090"]

volumes:
  queue-password:
  server-password:
  load-password:
  monitor-password:
  inputs:

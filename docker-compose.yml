# Envoy, limited by Headgate with the rules in examples/envoy/rules, counting in Redis.
#
#   docker compose up --build
#   curl -i -H 'x-user: alice' localhost:10000     # the eleventh is a 429
#   docker compose exec headgate headgate usage --domain edge user=alice
#   docker compose exec headgate headgate reset --domain edge user=alice
#
# The status page is on localhost:6070, where the admin token is `demo-token`.
# PROFILE=dev in front of the first command builds an unoptimized server, which takes far less time.
# To send the same rules over xDS instead:
#
#   CONFIG_TYPE=GRPC_XDS_SOTW docker compose --profile xds up --build
services:
  headgate:
    build:
      context: .
      args:
        PROFILE: ${PROFILE:-release}
    image: headgate
    environment:
      REDIS_URL: redis://redis:6379
      CONFIG_TYPE: ${CONFIG_TYPE:-FILE}
      # Only beside CONFIG_TYPE, as Headgate warns of a variable that has no effect.
      CONFIG_GRPC_XDS_SERVER_URL: ${CONFIG_TYPE:+xds:18000}
      # A known token is safe only because the ports below are on loopback.
      ADMIN_TOKEN: ${ADMIN_TOKEN:-demo-token}
      REFUSAL_DYNAMIC_METADATA: "true"
      USE_STATSD: "false"
      LOG_LEVEL: info
    volumes:
      # Where Headgate reads rules by default.
      - ./examples/envoy/rules:/srv/runtime_data/current/config:ro
    read_only: true
    # The image's own check, but more often, so that Envoy starts sooner.
    healthcheck:
      test: [CMD, headgate, health]
      interval: 2s
      timeout: 5s
      start_period: 30s
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
      - 127.0.0.1:6070:6070
    depends_on:
      redis: {condition: service_healthy}

  redis:
    image: docker.io/library/redis:7-alpine
    command: [redis-server, --save, ""]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      start_period: 30s

  envoy:
    image: docker.io/envoyproxy/envoy:v1.40.2
    volumes:
      - ./examples/envoy/envoy.yaml:/etc/envoy/envoy.yaml:ro
    ports:
      - 127.0.0.1:10000:10000
    depends_on:
      headgate: {condition: service_healthy}
      backend: {condition: service_started}

  backend:
    image: docker.io/traefik/whoami:v1.11

  prometheus:
    image: docker.io/prom/prometheus:v3.5.0
    volumes:
      - ./examples/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  xds:
    profiles: [xds]
    build:
      context: examples/xds
    init: true
    volumes:
      - ./examples/envoy/rules:/rules:ro

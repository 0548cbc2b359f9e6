# Envoy, limited by Headgate with the rules in examples/envoy/rules, counting in Redis.
#
#   docker compose up --build
#   curl -i -H 'x-user: alice' localhost:10000     # the eleventh is a 429
#
# To send the same rules over xDS instead:
#
#   CONFIG_TYPE=GRPC_XDS_SOTW docker compose --profile xds up --build
services:
  headgate:
    build: .
    image: headgate
    environment:
      REDIS_URL: redis://redis:6379
      CONFIG_TYPE: ${CONFIG_TYPE:-FILE}
      RUNTIME_ROOT: /etc/headgate
      RUNTIME_APPDIRECTORY: rules
      CONFIG_GRPC_XDS_SERVER_URL: xds:18000
      REFUSAL_DYNAMIC_METADATA: "true"
      USE_STATSD: "false"
      LOG_LEVEL: info
    volumes:
      - ./examples/envoy/rules:/etc/headgate/rules:ro
    read_only: true
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
      - 127.0.0.1:6070:6070
    depends_on: [redis]

  redis:
    image: redis:7-alpine
    command: [redis-server, --save, ""]

  envoy:
    image: envoyproxy/envoy:v1.40.2
    volumes:
      - ./examples/envoy/envoy.yaml:/etc/envoy/envoy.yaml:ro
    ports:
      - 127.0.0.1:10000:10000
    depends_on: [headgate, backend]

  backend:
    image: traefik/whoami:v1.11

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./examples/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  xds:
    profiles: [xds]
    build: examples/xds
    init: true
    volumes:
      - ./examples/envoy/rules:/rules:ro

#!/usr/bin/env bash
# What the `run` scripts share. All that they start listens on loopback, and ends with the script.
#
#   HEADGATE_BIN    the server to run, instead of a debug build
#   EXAMPLE_PORTS   five free ports, instead of 18080 to 18084
set -euo pipefail

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Where the tests and the guide install Envoy.
PATH=$PATH:$project/target/venv/bin:$project/target/envoy/bin
read -ra ports <<<"${EXAMPLE_PORTS:-18080 18081 18082 18083 18084}"
http_port=${ports[0]}

if [[ -z ${HEADGATE_BIN:-} ]]; then
  (cd "$project" && cargo build --quiet --bin headgate)
  HEADGATE_BIN=${CARGO_TARGET_DIR:-$project/target}/debug/headgate
fi

scratch=$(mktemp -d)
started=()

stop_all() {
  # Newest first, so that a server can still flush to its store.
  for ((index = ${#started[@]} - 1; index >= 0; index--)); do
    kill "${started[index]}" 2>/dev/null || true
    wait "${started[index]}" 2>/dev/null || true
  done
  rm -rf "$scratch"
}
trap stop_all EXIT

needs() {
  command -v "$1" >/dev/null || {
    echo "This example needs $1, which scripts/install-test-tools${2:+ $2} installs." >&2
    exit 1
  }
}

in_background() {
  "$@" >>"$scratch/log" 2>&1 &
  started+=($!)
}

# Repeats a command until it succeeds.
wait_for() {
  local deadline=$((SECONDS + 30))
  until "$@" >/dev/null 2>&1; do
    if ((SECONDS > deadline)); then
      echo "Gave up waiting for: $*" >&2
      cat "$scratch/log" >&2
      exit 1
    fi
    sleep 0.05
  done
}

start_redis() {
  needs redis-server
  redis=$scratch/redis.sock
  in_background redis-server --port 0 --unixsocket "$redis" --save ''
  wait_for redis-cli -s "$redis" ping
}

# Takes settings as NAME=value, and then flags. A port that no setting names is any free one.
start_headgate() {
  local settings=(PORT=0 GRPC_PORT=0 DEBUG_PORT=0 USE_STATSD=false)
  while [[ ${1:-} == [A-Z]*=* ]]; do
    settings+=("$1")
    shift
  done
  in_background env -i "${settings[@]}" "$HEADGATE_BIN" --host 127.0.0.1 "$@"
}

http() {
  curl --silent --noproxy '*' --output /dev/null "$@"
}

wait_until_healthy() {
  needs curl curl
  wait_for http --fail "127.0.0.1:$http_port/healthcheck"
}

# Posts a request to /json, and prints the status with any Retry-After.
ask() {
  http --write-out '%{http_code} %header{retry-after}\n' --data "$1" "127.0.0.1:$http_port/json"
}

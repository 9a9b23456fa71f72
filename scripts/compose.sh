#!/usr/bin/env bash
# Runs either generation of Compose on the lab.
set -euo pipefail
export CLIENT_IMAGE=${CLIENT_IMAGE:-${HOST_IMAGE:-}} SERVER_IMAGE=${SERVER_IMAGE:-${HOST_IMAGE:-}}
compose=(docker compose)
docker compose version >/dev/null 2>&1 || compose=(docker-compose)
exec "${compose[@]}" -p "${COMPOSE_PROJECT_NAME:-twolane}" -f "$(dirname "$0")/../docker/compose.yml" "$@"

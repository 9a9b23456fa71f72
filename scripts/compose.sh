#!/usr/bin/env bash
# Runs either generation of Compose on the lab.
set -euo pipefail
compose=(docker compose)
docker compose version >/dev/null 2>&1 || compose=(docker-compose)
exec "${compose[@]}" -p "${COMPOSE_PROJECT_NAME:-twolane}" -f "$(dirname "$0")/../docker/compose.yml" "$@"

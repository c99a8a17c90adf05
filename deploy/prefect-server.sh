#!/usr/bin/env bash
# A Prefect server in the foreground, for systemd, tmux or nohup to keep.
#   HOST, PORT                        where it listens; 127.0.0.1 and 4200 by default
#   PREFECT_SERVER_API_AUTH_STRING    USER:PASSWORD; required unless HOST is loopback
#   PREFECT_SERVER_DATABASE_CONNECTION_URL
#                                     postgresql+asyncpg://... for a team; SQLite in PREFECT_HOME by default
set -euo pipefail
HOST=${HOST:-127.0.0.1} PORT=${PORT:-4200}

if [[ ! $HOST =~ ^(127(\.[0-9]+){3}|localhost|::1)$ && -z ${PREFECT_SERVER_API_AUTH_STRING:-} ]]; then
    echo "prefect-server: whoever reaches $HOST could run commands as you. Set PREFECT_SERVER_API_AUTH_STRING." >&2
    exit 2
fi

export PREFECT_SERVER_ANALYTICS_ENABLED=false DO_NOT_TRACK=1
export PREFECT_API_URL=http://$HOST:$PORT/api
export PREFECT_SERVER_UI_API_URL=/api # so that the UI also works through an ssh tunnel
export PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false
export PREFECT_SERVER_CORS_ALLOWED_ORIGINS=http://$HOST:$PORT
export PREFECT_SERVER_DATABASE_TIMEOUT=${PREFECT_SERVER_DATABASE_TIMEOUT:-60}
exec prefect server start --host "$HOST" --port "$PORT"

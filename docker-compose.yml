# Put STRIPE_WEBHOOK_SECRET, NATS_PASSWORD and any ${VAR} that config.d/ uses in .env. Then: docker compose up -d
services:
  router:
    build:
      context: .
      target: router
    restart: unless-stopped
    depends_on:
      nats:
        condition: service_healthy
    ports:
      - "${PORT:-8080}:8080"
    env_file:
      - path: .env
        required: false
    environment:
      STRIPE_WEBHOOK_SECRET: ${STRIPE_WEBHOOK_SECRET:?put the endpoint's signing secret in .env}
      NATS_URL: nats://router:${NATS_PASSWORD:?put the output of openssl rand -hex 24 in .env}@nats:4222
      DESTINATIONS_DIR: config.d
      LISTEN_ADDR: 0.0.0.0:8080
      # Not published: other containers can read /metrics, and the console needs ADMIN_TOKEN.
      ADMIN_ADDR: 0.0.0.0:8081
    volumes:
      # The folder with routes.yml and config.d/, which user 65532 must be able to read.
      # A mount of routes.yml alone would miss every save that replaces the file.
      - ${CONFIG_DIR:-.}:/config:ro
    read_only: true
    # `backfill` keeps the events that it has fetched here.
    tmpfs: ["/tmp:mode=1777"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than SHUTDOWN_TIMEOUT, so that work in flight can finish.
    stop_grace_period: 15s

  nats:
    image: nats:2.15-alpine
    restart: unless-stopped
    command: ["--config", "/etc/nats/stripe-router.conf"]
    environment:
      # Without the inner quotes, NATS would read a password that starts with a digit as a number.
      NATS_PASSWORD: '"${NATS_PASSWORD}"'
    volumes:
      - ./deploy/nats.conf:/etc/nats/stripe-router.conf:ro
      - nats-data:/data
    healthcheck:
      test: ["CMD", "wget", "-q", "--spider", "http://127.0.0.1:8222/healthz"]
      interval: 10s
      timeout: 5s
      # A large store takes a while to open.
      start_period: 10m
    stop_grace_period: 60s

volumes:
  nats-data:

# Needs your keys and a POSTGRES_PASSWORD in .env.
x-kiwisync: &kiwisync
  build: .
  env_file: .env
  environment:
    KIWISYNC_DATABASE_URL: postgresql://kiwisync:${POSTGRES_PASSWORD}@database/kiwisync
  depends_on:
    database: {condition: service_healthy}
  init: true
  restart: unless-stopped

services:
  database:
    image: postgres:16
    environment:
      POSTGRES_USER: kiwisync
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: pg_isready --host 127.0.0.1 --username kiwisync
      interval: 5s
    restart: unless-stopped

  sync:
    <<: *kiwisync
    entrypoint: [sh, -c, "while true; do kiwisync sync; sleep 300; done"]

  receiver:
    <<: *kiwisync
    profiles: [webhooks]
    command: [serve, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]

volumes:
  database:

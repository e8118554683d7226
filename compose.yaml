# Needs your keys, a POSTGRES_PASSWORD and a SITE_DOMAIN in .env, and a kiwisync.toml, which may be empty.
# A KIWISYNC_DATABASE_URL in .env takes the place of the database below.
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

  kiwisync:
    build: .
    entrypoint: [sh, /entrypoint.sh]
    command: [run, --host, 0.0.0.0]
    env_file: .env
    environment:
      KIWISYNC_DATABASE_URL: ${KIWISYNC_DATABASE_URL:-postgresql://kiwisync:${POSTGRES_PASSWORD}@database/kiwisync}
    volumes:
      - ./deploy/compose-entrypoint.sh:/entrypoint.sh:ro
      # Docker would otherwise make a folder of that name.
      - {type: bind, source: ./kiwisync.toml, target: /data/kiwisync.toml, read_only: true, bind: {create_host_path: false}}
    depends_on:
      database: {condition: service_healthy}
    init: true
    stop_grace_period: 30s
    restart: unless-stopped

  caddy:
    image: caddy:2
    environment:
      SITE_DOMAIN: ${SITE_DOMAIN:?Set SITE_DOMAIN in .env}
      SITE_UPSTREAM: kiwisync:8000
    ports: ["80:80", "443:443"]
    volumes: ["./deploy/Caddyfile:/etc/caddy/Caddyfile:ro", "certificates:/data"]
    restart: unless-stopped

volumes:
  database:
  certificates:

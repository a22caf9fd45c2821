# API_KEY=$(openssl rand -hex 24) docker compose -f deploy/compose.yaml up --build
# The API is on 8080, its status page on 9901, Prometheus on 9090 and Grafana on 3000, all on loopback.
name: gateway

services:
  gateway:
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      API_KEY: ${API_KEY:?set it to the key that you will call with}
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9901:9901"]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 40s
    depends_on: [redis, backend]

  backend:
    image: mccutchen/go-httpbin:v2.15.0
    environment: {PORT: "8000"}

  redis:
    image: redis:7.2-alpine
    command: [redis-server, --save, "", --maxmemory, 512mb, --maxmemory-policy, noeviction]

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gateway.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

# Stopwise with Prometheus and Grafana. docs/deployment.md says what goes into ./etc first.
services:
  stopwise:
    build: { context: .., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    tmpfs: [/tmp]
    stop_grace_period: 20s
    ports: ["127.0.0.1:5555:5555", "127.0.0.1:5556:5556"]
    volumes:
      - ./etc:/etc/stopwise:ro
      - state:/var/lib/stopwise
  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - metrics:/prometheus
  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/stopwise.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/stopwise.yml:ro
      - ./grafana/dashboard.json:/var/lib/grafana/dashboards/stopwise.json:ro
volumes:
  state:
  metrics:

# Scrapes a gateway whose file has `admin: {listen: 127.0.0.1:9901}`.
global:
  scrape_interval: 15s
scrape_configs:
  - job_name: gateway
    static_configs:
      - targets: ["127.0.0.1:9901"]

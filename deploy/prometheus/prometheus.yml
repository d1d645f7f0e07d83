global:
  # Short, so that a replayed day of a few minutes still has a shape.
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: ebbcache
    static_configs:
      - targets: ["ebbcache:9180"]

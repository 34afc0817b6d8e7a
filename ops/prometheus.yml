# Watches the cluster that `pawl dev` starts:
#
#     prometheus --config.file=ops/prometheus.yml
#
# For a fleet, name the `http` address of any of its nodes. Name several, so that the list of nodes
# stays current while one is down.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: pawl
    http_sd_configs:
      - url: http://127.0.0.1:9401/v1/targets
        refresh_interval: 30s

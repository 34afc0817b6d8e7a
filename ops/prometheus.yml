# Scrapes the cluster that `pawl dev` starts:
#
#     prometheus --config.file=ops/prometheus.yml
#
# For a fleet, list the `http` address from each node's pawl.toml. Scrape the nodes without a
# replica too: each node reports the replicas as it sees them.
scrape_configs:
  - job_name: pawl
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9401"]
        labels: { node: a }
      - targets: ["127.0.0.1:9402"]
        labels: { node: b }
      - targets: ["127.0.0.1:9403"]
        labels: { node: c }

# promtool test rules ops/alerts.test.yml
#
# Each alert is silent, fires, and clears.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: up{job="pawl", node="a"}
        values: 1x9 0x20 1x30
    alert_rule_test:
      - { alertname: PawlNodeDown, eval_time: 9m }
      - alertname: PawlNodeDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: pawl, node: a, severity: warning }
            exp_annotations:
              summary: Prometheus cannot scrape a.
              runbook: docs/runbook.md#pawlnodedown
      - { alertname: PawlNodeDown, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_replica_up{node="a", volume="data", replica="b"}
        values: 1x9 0x20 1x30
    alert_rule_test:
      - { alertname: PawlReplicaDown, eval_time: 9m }
      - alertname: PawlReplicaDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { volume: data, replica: b, severity: warning }
            exp_annotations:
              summary: Some node cannot use the replica of data on b.
              runbook: docs/runbook.md#pawlreplicadown
      - { alertname: PawlReplicaDown, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_peer_incompatible{node="a", peer="b"}
        values: 0x9 1x20 0x30
    alert_rule_test:
      - { alertname: PawlPeerIncompatible, eval_time: 12m }
      - alertname: PawlPeerIncompatible
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, peer: b, severity: warning }
            exp_annotations:
              summary: a and b are cut off from each other until the older is upgraded.
              runbook: docs/runbook.md#pawlpeerincompatible
      - { alertname: PawlPeerIncompatible, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_replication_lag_seconds{node="a", volume="data", replica="b"}
        values: 0+60x20 0x30
    alert_rule_test:
      - { alertname: PawlReplicationLag, eval_time: 8m }
      - alertname: PawlReplicationLag
        eval_time: 15m
        exp_alerts:
          - exp_labels: { volume: data, replica: b, severity: warning }
            exp_annotations:
              summary: b has lacked writes to data for over five minutes.
              runbook: docs/runbook.md#pawlreplicationlag
      - { alertname: PawlReplicationLag, eval_time: 25m }
  - interval: 1m
    input_series:
      - series: pawl_view_refusals_total{node="a", volume="data"}
        values: 0x9 3x40
    alert_rule_test:
      - { alertname: PawlViewRefusals, eval_time: 9m }
      - alertname: PawlViewRefusals
        eval_time: 12m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: critical }
            exp_annotations:
              summary: Accesses to data on a fail, since no replica in reach is new enough.
              runbook: docs/runbook.md#pawlviewrefusals
      - { alertname: PawlViewRefusals, eval_time: 25m }
  - interval: 1m
    input_series:
      - series: pawl_collection_waiting{node="a", volume="data", peer="b"}
        values: 1x400 0x30
    alert_rule_test:
      - { alertname: PawlCollectionHeldBack, eval_time: 300m }
      - alertname: PawlCollectionHeldBack
        eval_time: 380m
        exp_alerts:
          - exp_labels: { volume: data, peer: b, severity: warning }
            exp_annotations:
              summary: What is deleted in data is kept for b.
              runbook: docs/runbook.md#pawlcollectionheldback
      - { alertname: PawlCollectionHeldBack, eval_time: 410m }
  - interval: 1m
    input_series:
      - series: pawl_conflicts{node="a", volume="data"}
        values: 2x30 0x30
    alert_rule_test:
      - { alertname: PawlConflicts, eval_time: 10m }
      - alertname: PawlConflicts
        eval_time: 20m
        exp_alerts:
          - exp_labels: { volume: data, severity: info }
            exp_annotations:
              summary: Some paths in data have several versions.
              runbook: docs/runbook.md#pawlconflicts
      - { alertname: PawlConflicts, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_transactions_pending{node="a", volume="data"}
        values: 1x90 0x30
    alert_rule_test:
      - { alertname: PawlTransactionsPending, eval_time: 50m }
      - alertname: PawlTransactionsPending
        eval_time: 70m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: warning }
            exp_annotations:
              summary: Transactions on a wait for the home of data.
              runbook: docs/runbook.md#pawltransactionspending
      - { alertname: PawlTransactionsPending, eval_time: 95m }
  - interval: 1m
    input_series:
      - series: pawl_transactions_invalid{node="a", volume="data"}
        values: 1x30 0x30
    alert_rule_test:
      - { alertname: PawlTransactionsInvalid, eval_time: 10m }
      - alertname: PawlTransactionsInvalid
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: warning }
            exp_annotations:
              summary: Transactions on a in data wait for a person.
              runbook: docs/runbook.md#pawltransactionsinvalid
      - { alertname: PawlTransactionsInvalid, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_disk_available_bytes{node="a"}
        values: 1000x30 9000000000x30
    alert_rule_test:
      - { alertname: PawlDiskLow, eval_time: 10m }
      - alertname: PawlDiskLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, severity: critical }
            exp_annotations:
              summary: The disk of a has under 1 GiB left, or will be full in four hours.
              runbook: docs/runbook.md#pawldisklow
      - { alertname: PawlDiskLow, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_disk_available_bytes{node="filling"}
        values: 200000000000-1000000000x90
      - series: pawl_disk_available_bytes{node="stopped"}
        values: 50000000000x58 10000000000 2000000000 stale
    alert_rule_test:
      - { alertname: PawlDiskLow, eval_time: 30m }
      - alertname: PawlDiskLow
        eval_time: 90m
        exp_alerts:
          - exp_labels: { node: filling, severity: critical }
            exp_annotations:
              summary: The disk of filling has under 1 GiB left, or will be full in four hours.
              runbook: docs/runbook.md#pawldisklow
  - interval: 1m
    input_series:
      - series: pawl_scrub_errors_total{node="a", volume="data"}
        values: 0x9 1x90
    alert_rule_test:
      - { alertname: PawlScrubErrors, eval_time: 9m }
      - alertname: PawlScrubErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: warning }
            exp_annotations:
              summary: a has found damaged chunks of data.
              runbook: docs/runbook.md#pawlscruberrors
      - { alertname: PawlScrubErrors, eval_time: 80m }
  - interval: 1m
    input_series:
      - series: pawl_damaged_files{node="a", volume="data"}
        values: 1x30 0x30
    alert_rule_test:
      - { alertname: PawlDamagedFiles, eval_time: 10m }
      - alertname: PawlDamagedFiles
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: critical }
            exp_annotations:
              summary: Files of data on a are damaged, and could not be repaired.
              runbook: docs/runbook.md#pawldamagedfiles
      - { alertname: PawlDamagedFiles, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_certificate_expiry_timestamp_seconds{node="a"}
        values: 86400x90 63072000x30
    alert_rule_test:
      - { alertname: PawlCertificateExpiry, eval_time: 50m }
      - alertname: PawlCertificateExpiry
        eval_time: 70m
        exp_alerts:
          - exp_labels: { node: a, severity: warning }
            exp_annotations:
              summary: The certificate of a expires within 90 days.
              runbook: docs/runbook.md#pawlcertificateexpiry
      - { alertname: PawlCertificateExpiry, eval_time: 95m }
  - interval: 1m
    input_series:
      - series: pawl_problems{node="a"}
        values: 1x20 0x30
    alert_rule_test:
      - { alertname: PawlProblems, eval_time: 3m }
      - alertname: PawlProblems
        eval_time: 10m
        exp_alerts:
          - exp_labels: { node: a, severity: critical }
            exp_annotations:
              summary: Something is wrong with a.
              runbook: docs/runbook.md#pawlproblems
      - { alertname: PawlProblems, eval_time: 25m }
  - interval: 1m
    input_series:
      - series: up{job="pawl", node="a"}
        values: 1x9 0x10 _x20 1x20
    alert_rule_test:
      - { alertname: PawlNoNodes, eval_time: 9m }
      - alertname: PawlNoNodes
        eval_time: 15m
        exp_alerts: &no_nodes
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Prometheus reaches no node.
              runbook: docs/runbook.md#pawlnonodes
      - { alertname: PawlNoNodes, eval_time: 30m, exp_alerts: *no_nodes }
      - { alertname: PawlNoNodes, eval_time: 45m }
  - interval: 1m
    input_series:
      - series: pawl_reachable_replicas{node="a", volume="data"}
        values: 2x50
      - series: pawl_reachable_replicas{node="client", volume="data"}
        values: 1x9 0x20 1x20
    alert_rule_test:
      - { alertname: PawlVolumeUnavailable, eval_time: 9m }
      - alertname: PawlVolumeUnavailable
        eval_time: 15m
        exp_alerts:
          - exp_labels: { volume: data, severity: critical }
            exp_annotations:
              summary: Some node reaches no replica of data.
              runbook: docs/runbook.md#pawlvolumeunavailable
      - { alertname: PawlVolumeUnavailable, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_reachable_replicas{node="a", volume="data"}
        values: 2x9 1x20 2x20
      - series: pawl_replicas{node="a", volume="data"}
        values: 3x50
      - series: pawl_reachable_replicas{node="a", volume="scratch"}
        values: 1x50
      - series: pawl_replicas{node="a", volume="scratch"}
        values: 1x50
    alert_rule_test:
      - { alertname: PawlLastReplica, eval_time: 12m }
      - alertname: PawlLastReplica
        eval_time: 20m
        exp_alerts:
          - exp_labels: { volume: data, severity: critical }
            exp_annotations:
              summary: data is down to its last replica.
              runbook: docs/runbook.md#pawllastreplica
      - { alertname: PawlLastReplica, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_single_copy_age_seconds{node="a", volume="data"}
        values: 2x9 60+60x20 0x20
    alert_rule_test:
      - { alertname: PawlSingleCopy, eval_time: 12m }
      - alertname: PawlSingleCopy
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: critical }
            exp_annotations:
              summary: Writes to data are only on the disk of a.
              runbook: docs/runbook.md#pawlsinglecopy
      - { alertname: PawlSingleCopy, eval_time: 35m }
  - interval: 1m
    input_series:
      - series: pawl_lock_owner_away{node="a", volume="data"}
        values: 0 1 0x3 1x5 0x5
    alert_rule_test:
      - { alertname: PawlLockOwnerAway, eval_time: 2m }
      - alertname: PawlLockOwnerAway
        eval_time: 10m
        exp_alerts:
          - exp_labels: { node: a, volume: data, severity: critical }
            exp_annotations:
              summary: Programs on a cannot lock files of data, whose owner does not answer.
              runbook: docs/runbook.md#pawllockowneraway
      - { alertname: PawlLockOwnerAway, eval_time: 15m }
  - interval: 1m
    input_series:
      - series: pawl_request_failures_total{node="a", volume="data", interface="http", reason="bucket"}
        values: 0x9 3x40
      - series: pawl_request_failures_total{node="a", volume="data", interface="http", reason="stale"}
        values: 0+1x50
    alert_rule_test:
      - { alertname: PawlRequestsFailing, eval_time: 9m }
      - alertname: PawlRequestsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { node: a, volume: data, reason: bucket, severity: critical }
            exp_annotations:
              summary: "Requests fail on a: bucket."
              runbook: docs/runbook.md#pawlrequestsfailing
      - { alertname: PawlRequestsFailing, eval_time: 20m }
  - interval: 1m
    input_series:
      - series: pawl_https_certificate_expiry_timestamp_seconds{node="a"}
        values: 1210200x30 9000000x20
    alert_rule_test:
      - { alertname: PawlHttpsCertificateExpiry, eval_time: 9m }
      - alertname: PawlHttpsCertificateExpiry
        eval_time: 20m
        exp_alerts:
          - exp_labels: { node: a, severity: warning }
            exp_annotations:
              summary: The HTTPS certificate of a expires within 14 days.
              runbook: docs/runbook.md#pawlhttpscertificateexpiry
      - { alertname: PawlHttpsCertificateExpiry, eval_time: 35m }

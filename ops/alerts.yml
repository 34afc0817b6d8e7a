# Each alert has an entry in docs/runbook.md, and a case in alerts.test.yml.
groups:
  - name: pawl
    rules:
      - alert: PawlNoNodes
        expr: absent(up{job="pawl"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus reaches no node."
          runbook: docs/runbook.md#pawlnonodes
      - alert: PawlNodeDown
        expr: up{job="pawl"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.node }}."
          runbook: docs/runbook.md#pawlnodedown
      - alert: PawlReplicaDown
        expr: min by (volume, replica) (pawl_replica_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Some node cannot use the replica of {{ $labels.volume }} on {{ $labels.replica }}."
          runbook: docs/runbook.md#pawlreplicadown
      - alert: PawlVolumeUnavailable
        expr: min by (volume) (pawl_reachable_replicas) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Some node reaches no replica of {{ $labels.volume }}."
          runbook: docs/runbook.md#pawlvolumeunavailable
      - alert: PawlLastReplica
        # A volume that is meant to have one replica does not count.
        expr: max by (volume) (pawl_reachable_replicas) == 1 and max by (volume) (pawl_replicas) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.volume }} is down to its last replica."
          runbook: docs/runbook.md#pawllastreplica
      - alert: PawlSingleCopy
        # Every write is on one disk for a moment, so this goes by the age of the oldest.
        expr: pawl_single_copy_age_seconds > 30
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Writes to {{ $labels.volume }} are only on the disk of {{ $labels.node }}."
          runbook: docs/runbook.md#pawlsinglecopy
      - alert: PawlLockOwnerAway
        expr: pawl_lock_owner_away == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Programs on {{ $labels.node }} cannot lock files of {{ $labels.volume }}, whose owner does not answer."
          runbook: docs/runbook.md#pawllockowneraway
      - alert: PawlRequestsFailing
        # Stale replicas raise PawlViewRefusals.
        expr: sum by (node, volume, reason) (increase(pawl_request_failures_total{reason!="stale"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Requests fail on {{ $labels.node }}: {{ $labels.reason }}."
          runbook: docs/runbook.md#pawlrequestsfailing
      - alert: PawlPeerIncompatible
        expr: pawl_peer_incompatible == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} and {{ $labels.peer }} are cut off from each other until the older is upgraded."
          runbook: docs/runbook.md#pawlpeerincompatible
      - alert: PawlReplicationLag
        expr: max by (volume, replica) (pawl_replication_lag_seconds) > 300
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} has lacked writes to {{ $labels.volume }} for over five minutes."
          runbook: docs/runbook.md#pawlreplicationlag
      - alert: PawlViewRefusals
        expr: increase(pawl_view_refusals_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Accesses to {{ $labels.volume }} on {{ $labels.node }} fail, since no replica in reach is new enough."
          runbook: docs/runbook.md#pawlviewrefusals
      - alert: PawlCollectionHeldBack
        expr: max by (volume, peer) (pawl_collection_waiting) == 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "What is deleted in {{ $labels.volume }} is kept for {{ $labels.peer }}."
          runbook: docs/runbook.md#pawlcollectionheldback
      - alert: PawlConflicts
        expr: max by (volume) (pawl_conflicts) > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Some paths in {{ $labels.volume }} have several versions."
          runbook: docs/runbook.md#pawlconflicts
      - alert: PawlTransactionsPending
        expr: pawl_transactions_pending > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Transactions on {{ $labels.node }} wait for the home of {{ $labels.volume }}."
          runbook: docs/runbook.md#pawltransactionspending
      - alert: PawlTransactionsInvalid
        expr: pawl_transactions_invalid > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Transactions on {{ $labels.node }} in {{ $labels.volume }} wait for a person."
          runbook: docs/runbook.md#pawltransactionsinvalid
      - alert: PawlDiskLow
        # A trend counts only for a node that is up, and was an hour ago.
        expr: >
          pawl_disk_available_bytes < 2 ^ 30
          or predict_linear(pawl_disk_available_bytes[1h], 4 * 3600) < 0
          and pawl_disk_available_bytes and pawl_disk_available_bytes offset 1h
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.node }} has under 1 GiB left, or will be full in four hours."
          runbook: docs/runbook.md#pawldisklow
      - alert: PawlScrubErrors
        expr: increase(pawl_scrub_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} has found damaged chunks of {{ $labels.volume }}."
          runbook: docs/runbook.md#pawlscruberrors
      - alert: PawlDamagedFiles
        expr: pawl_damaged_files > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Files of {{ $labels.volume }} on {{ $labels.node }} are damaged, and could not be repaired."
          runbook: docs/runbook.md#pawldamagedfiles
      - alert: PawlCertificateExpiry
        expr: pawl_certificate_expiry_timestamp_seconds - time() < 90 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.node }} expires within 90 days."
          runbook: docs/runbook.md#pawlcertificateexpiry
      - alert: PawlHttpsCertificateExpiry
        expr: pawl_https_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The HTTPS certificate of {{ $labels.node }} expires within 14 days."
          runbook: docs/runbook.md#pawlhttpscertificateexpiry
      - alert: PawlProblems
        expr: pawl_problems > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Something is wrong with {{ $labels.node }}."
          runbook: docs/runbook.md#pawlproblems

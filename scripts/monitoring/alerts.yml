# Prometheus alerts for nodes that are scraped as the job `tailcast`. operations.md says what to do for each.
groups:
  - name: tailcast
    rules:
      - alert: TailcastDown
        expr: up{job="tailcast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.instance }} does not answer, or one of its loops has hung."
      - alert: TailcastNotReady
        expr: tailcast_ready == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is still drained or refilling its cache."
      - alert: TailcastProblems
        expr: tailcast_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} lists problems in `tailcast status`."
      - alert: TailcastStreamStale
        expr: max by (cluster, stream) (tailcast_stream_staleness_seconds) > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Stream {{ $labels.stream }} is stale in cluster {{ $labels.cluster }}."
      - alert: TailcastLinkDown
        expr: max by (cluster, peer) (tailcast_link_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.cluster }} to {{ $labels.peer }} is down."
      - alert: TailcastNicDown
        expr: tailcast_nic_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The link of {{ $labels.device }} on node {{ $labels.node }} is down."
      - alert: TailcastNicUnstable
        expr: increase(tailcast_nic_link_losses_total[15m]) + increase(tailcast_nic_resets_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The NIC of node {{ $labels.node }} keeps losing its link or being reset."
      - alert: TailcastNicDrops
        expr: rate(tailcast_nic_missed_total[5m]) + rate(tailcast_nic_receive_errors_total[5m]) + rate(tailcast_nic_send_errors_total[5m]) + rate(tailcast_nic_bad_checksums_total[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The NIC of node {{ $labels.node }} loses frames."
      - alert: TailcastAddressConflict
        expr: increase(tailcast_nic_address_conflicts_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Another host claims the address of the port of node {{ $labels.node }}."
      - alert: TailcastCopySlow
        expr: histogram_quantile(0.99, sum by (cluster, stream, le) (rate(tailcast_copy_delay_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.stream }} take over a second to reach cluster {{ $labels.cluster }}."
      - alert: TailcastCommitsSlow
        expr: histogram_quantile(0.99, sum by (cluster, node, le) (rate(tailcast_commit_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs take over 100 ms on node {{ $labels.node }}."
      - alert: TailcastDiskErrors
        expr: increase(tailcast_disk_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Reads or writes fail on node {{ $labels.node }}."
      - alert: TailcastStorageFilling
        expr: tailcast_storage_free_bytes / tailcast_storage_size_bytes < 0.1 or predict_linear(tailcast_storage_free_bytes[1h], 14400) < 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The storage of node {{ $labels.node }} is nearly full, or will be within four hours."
      - alert: TailcastFallbacks
        expr: sum by (cluster) (rate(tailcast_range_reads_total[5m])) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Consumers in cluster {{ $labels.cluster }} keep missing the cache."
      - alert: TailcastOverloaded
        expr: rate(tailcast_requests_shed_total[5m]) + rate(tailcast_range_reads_shed_total[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} turns reads away."
      - alert: TailcastLoopBusy
        expr: rate(tailcast_loop_busy_seconds_total[5m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Loop {{ $labels.loop }} of node {{ $labels.node }} has little time to spare."
      - alert: TailcastConsumerBehind
        expr: min by (cluster, stream, consumer) (tailcast_consumer_lag_bytes / rate(tailcast_consumer_position_bytes_total[5m])) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Consumer {{ $labels.consumer }} would need over a minute to catch up on {{ $labels.stream }}."
      - alert: TailcastConsumerSilent
        expr: min by (cluster, stream, consumer) (tailcast_consumer_silence_seconds) > 120
        labels: {severity: warning}
        annotations:
          summary: "Consumer {{ $labels.consumer }} of {{ $labels.stream }} has stopped reporting."
      - alert: TailcastCredentialExpiring
        expr: tailcast_credential_remaining_seconds < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The credential of node {{ $labels.node }} expires within 14 days."
      - alert: TailcastRecordsDiffer
        expr: tailcast_source_checks_total{result="different"} > 0
        labels: {severity: critical}
        annotations:
          summary: "A record of {{ $labels.stream }} differs from the source's."

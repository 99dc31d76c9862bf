# For `promtool test rules`: the alerts whose expressions are easy to get wrong.
rule_files: [alerts.yml]
tests:
  - name: one stale node makes its cluster stale, and only while it lasts
    interval: 1m
    input_series:
      - {series: 'tailcast_stream_staleness_seconds{cluster="b", node="b1", stream="s"}', values: 0.2x10}
      - {series: 'tailcast_stream_staleness_seconds{cluster="b", node="b2", stream="s"}', values: 0.2 0.2 Inf Inf Inf 0.2x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: TailcastStreamStale}
      - eval_time: 4m
        alertname: TailcastStreamStale
        exp_alerts:
          - exp_labels: {severity: critical, cluster: b, stream: s}
            exp_annotations: {summary: Stream s is stale in cluster b.}
      - {eval_time: 6m, alertname: TailcastStreamStale}
  - name: a consumer that has turned to another node is not silent
    interval: 1m
    input_series:
      - {series: 'tailcast_consumer_silence_seconds{cluster="b", node="b1", stream="s", consumer="moved"}', values: 0+60x5}
      - {series: 'tailcast_consumer_silence_seconds{cluster="b", node="b2", stream="s", consumer="moved"}', values: 3x5}
      - {series: 'tailcast_consumer_silence_seconds{cluster="b", node="b1", stream="s", consumer="dead"}', values: 0+60x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: TailcastConsumerSilent
        exp_alerts:
          - exp_labels: {severity: warning, cluster: b, stream: s, consumer: dead}
            exp_annotations: {summary: Consumer dead of s has stopped reporting.}
  - name: a disk that fills fast alerts while it still has room
    interval: 1m
    input_series:
      - {series: 'tailcast_storage_size_bytes{node="a1"}', values: 1000x60}
      - {series: 'tailcast_storage_free_bytes{node="a1"}', values: 900-5x60}
    alert_rule_test:
      - eval_time: 30m
        alertname: TailcastStorageFilling
        exp_alerts:
          - exp_labels: {severity: warning, node: a1}
            exp_annotations: {summary: "The storage of node a1 is nearly full, or will be within four hours."}
  - name: one reset is no alarm, and a link that keeps going down is
    interval: 1m
    input_series:
      - {series: 'tailcast_nic_resets_total{node="a1"}', values: 0 1x30}
      - {series: 'tailcast_nic_link_losses_total{node="a1"}', values: 0x20 1+1x9}
    alert_rule_test:
      - {eval_time: 10m, alertname: TailcastNicUnstable}
      - eval_time: 25m
        alertname: TailcastNicUnstable
        exp_alerts:
          - exp_labels: {severity: warning, node: a1}
            exp_annotations: {summary: The NIC of node a1 keeps losing its link or being reset.}

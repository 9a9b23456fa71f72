# For `promtool test rules`. Each series is healthy for ten minutes, and then is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="twolane"}', values: 1x10 0x20 }
    alert_rule_test:
      - { alertname: TwolaneDown, eval_time: 10m }
      - alertname: TwolaneDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, job: twolane }
            exp_annotations:
              summary: The switch does not answer, so its link may be cut.
  - interval: 1m
    input_series:
      - { series: 'twolane_port_link_up{port="a"}', values: 1x10 0x20 }
    alert_rule_test:
      - { alertname: TwolaneLinkDown, eval_time: 10m }
      - alertname: TwolaneLinkDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, port: a }
            exp_annotations:
              summary: A port has no link.
  - interval: 1m
    input_series:
      - { series: 'twolane_port_overload_seconds_total{port="a"}', values: 0+1x10 10+30x20 }
    alert_rule_test:
      - { alertname: TwolaneOverload, eval_time: 10m }
      - alertname: TwolaneOverload
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, port: a }
            exp_annotations:
              summary: Unresponsive traffic keeps a port in overload. Turn on qprot, and see `twolane show flows`.
  - interval: 1m
    input_series:
      - { series: 'twolane_queue_delay_seconds_bucket{queue="l",le="0.002"}', values: 0+100x10 1000+50x20 }
      - { series: 'twolane_queue_delay_seconds_bucket{queue="l",le="0.02"}', values: 0+100x31 }
      - { series: 'twolane_queue_delay_seconds_bucket{queue="l",le="+Inf"}', values: 0+100x31 }
    alert_rule_test:
      - { alertname: TwolaneLowLatencyQueueSlow, eval_time: 10m }
      - alertname: TwolaneLowLatencyQueueSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, queue: l }
            exp_annotations:
              summary: The p99 delay of L is over 5 ms. Below 10 Mbit/s, raise this threshold.
  - interval: 1m
    input_series:
      - { series: 'twolane_device_lost_packets_total{port="a"}', values: 0+1x10 10+600x20 }
    alert_rule_test:
      - { alertname: TwolaneDeviceLosses, eval_time: 10m }
      - alertname: TwolaneDeviceLosses
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, port: a }
            exp_annotations:
              summary: Packets are lost before or after the queue, where the AQM cannot see it.
  - interval: 1m
    input_series:
      - { series: 'twolane_worker_longest_stall_seconds{cpu="1"}', values: 0.0001x10 0.01x20 }
    alert_rule_test:
      - { alertname: TwolaneWorkerStalls, eval_time: 10m }
      - alertname: TwolaneWorkerStalls
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, cpu: "1" }
            exp_annotations:
              summary: A worker keeps stalling for longer than L queues. Give it an isolated CPU.
  - interval: 1m
    input_series:
      - { series: 'twolane_device_restarts_total{port="a"}', values: 0x19 1x11 }
    alert_rule_test:
      - { alertname: TwolaneDeviceRestarted, eval_time: 10m }
      - alertname: TwolaneDeviceRestarted
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, port: a }
            exp_annotations:
              summary: A device hung or asked for a reset, and was restarted. The log has the cause.

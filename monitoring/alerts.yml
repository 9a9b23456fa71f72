# Prometheus alert rules. They expect the scrape job to be named twolane.
groups:
  - name: twolane
    rules:
      - alert: TwolaneDown
        expr: up{job="twolane"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The switch does not answer, so its link may be cut.
      - alert: TwolaneLinkDown
        expr: twolane_port_link_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A port has no link.
      - alert: TwolaneOverload
        expr: rate(twolane_port_overload_seconds_total[5m]) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Unresponsive traffic keeps a port in overload. Turn on qprot, and see `twolane show flows`.
      - alert: TwolaneLowLatencyQueueSlow
        expr: histogram_quantile(0.99, rate(twolane_queue_delay_seconds_bucket{queue="l"}[5m])) > 0.005
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The p99 delay of L is over 5 ms. Below 10 Mbit/s, raise this threshold.
      - alert: TwolaneDeviceLosses
        expr: rate(twolane_device_lost_packets_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Packets are lost before or after the queue, where the AQM cannot see it.
      - alert: TwolaneDeviceRestarted
        expr: increase(twolane_device_restarts_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A device hung or asked for a reset, and was restarted. The log has the cause.
      - alert: TwolaneWorkerStalls
        expr: twolane_worker_longest_stall_seconds > 0.002
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A worker keeps stalling for longer than L queues. Give it an isolated CPU.

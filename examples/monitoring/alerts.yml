# Prometheus alert rules for Hearth. They expect the scrape job to be called hearth, and the default prefix hearth_.
# A rule about a feature that a server does not use never fires.
groups:
  - name: hearth
    rules:
      - alert: HearthDown
        expr: up{job="hearth"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped.'
      - alert: HearthErrors
        expr: |
          sum by (instance, protocol) (rate(hearth_requests_total{outcome="error"}[5m]))
            / sum by (instance, protocol) (rate(hearth_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'More than 5% of {{ $labels.protocol }} requests on {{ $labels.instance }} fail.'
      - alert: HearthUpstreamDown
        expr: hearth_upstream_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot use the {{ $labels.protocol }} upstream {{ $labels.address }}.'
      - alert: HearthReloadFailed
        expr: hearth_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} rejected its config and runs the one before. It would not start again.'
      - alert: HearthCertificateExpiring
        expr: hearth_tls_expiry_timestamp_seconds - time() < 7 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: 'A certificate of {{ $labels.instance }} is missing, or expires within a week.'
      - alert: HearthSnapshotFailing
        expr: increase(hearth_snapshot_failures_total[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot save its cache. The disk may be full.'
      - alert: HearthDiskCacheDown
        expr: hearth_disk_cache_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} serves without its disk cache.'
      - alert: HearthSharedCacheDown
        expr: hearth_shared_cache_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is cut off from the fleet, and hears of no purges.'
      - alert: HearthBlocklistStale
        expr: hearth_dns_lists_failing > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has not been able to update a blocklist for a day.'
      - alert: HearthValidationFailing
        expr: |
          rate(hearth_dns_resolver_bogus_total[10m])
            > 0.1 * (rate(hearth_dns_resolver_secure_total[10m]) + rate(hearth_dns_resolver_insecure_total[10m]))
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: 'Many DNS answers on {{ $labels.instance }} fail validation. Check its clock and its trust anchors.'
      - alert: HearthHookSuspended
        expr: increase(hearth_lua_hook_suspensions_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'A Lua hook on {{ $labels.instance }} keeps overrunning, and was switched off for a while.'
      - alert: HearthDescriptorsLow
        expr: process_open_fds{job="hearth"} / process_max_fds{job="hearth"} > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} uses more than 80% of its file descriptors.'

# Servers that share a state report the same zones, so the zone rules merge them.
groups:
  - name: keyzone
    rules:
      - alert: KeyzoneDown
        expr: up{job="keyzone"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "keyzone on {{ $labels.instance }} does not answer scrapes"

      - alert: KeyzoneStateUnreachable
        expr: keyzone_state_up == 0 or keyzone_state_sync_age_seconds > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the state, so no revocation reaches it"

      - alert: KeyzoneRevocationUnconfirmed
        expr: max by (zone) (keyzone_unconfirmed_revocations) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A nameserver of {{ $labels.zone }} may still show a revoked key"

      - alert: KeyzoneSignaturesExpiring
        expr: min by (zone) (keyzone_signature_expiry_seconds) < 12 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Signatures of {{ $labels.zone }} expire within 12 hours"

      - alert: KeyzoneKeyExpiring
        expr: min by (zone) (keyzone_key_expiry_seconds) < 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A key in {{ $labels.zone }} expires within 7 days"

      - alert: KeyzoneChangeUnconfirmed
        expr: max by (zone) (keyzone_unconfirmed_changes) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A change to {{ $labels.zone }} has not reached every nameserver"

      - alert: KeyzoneParentDSMismatch
        expr: max by (zone) (keyzone_parent_ds_mismatch) == 1
        labels: {severity: critical}
        annotations:
          summary: "The parent's DS for {{ $labels.zone }} matches none of its keys, so resolvers reject the zone"

      - alert: KeyzoneZoneFailing
        expr: max by (zone) (keyzone_zone_failing) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.zone }} cannot be signed or published; keyzone status has the cause"

      - alert: KeyzoneProviderErrors
        expr: sum by (zone, provider) (increase(keyzone_provider_errors_total[30m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Work on {{ $labels.zone }} at {{ $labels.provider }} keeps failing"

      - alert: KeyzoneNoGoodRun
        expr: time() - keyzone_last_good_run_timestamp_seconds > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "keyzone has not finished all that is due for an hour"

      - alert: KeyzoneProblems
        expr: keyzone_problems > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "keyzone reports problems; the status page lists them"

      - alert: KeyzoneServerFailures
        expr: sum by (instance) (rate(keyzone_dns_queries_total{rcode="SERVFAIL"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} answers SERVFAIL"

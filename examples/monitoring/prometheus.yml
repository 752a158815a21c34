rule_files: [alerts.yml]

scrape_configs:
  - job_name: keyzone
    static_configs:
      - targets: ["127.0.0.1:8053"]
    # Off loopback, add these, with the output of
    # `keyzone token create prometheus --allow status --names '*'` in the file:
    #
    # scheme: https
    # authorization: {credentials_file: keyzone.token}

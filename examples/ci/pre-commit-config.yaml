# Add this to .pre-commit-config.yaml. pre-commit builds keyzone itself.
repos:
  - repo: ../keyzone # the path or URL of your copy of keyzone
    rev: HEAD # then pin it with: pre-commit autoupdate --bleeding-edge
    hooks:
      - id: keyzone-lint
        args: [--strict]
      - id: keyzone-lint-config

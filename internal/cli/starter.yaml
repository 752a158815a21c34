# keyzone's configuration. Paths are relative to this file.

# Keys, zones and the audit trail are kept here. Back it up, and keep it out of version control.
state: state

server:
  listen: ["127.0.0.1:5300"]
  # http: 127.0.0.1:8053            # status page, metrics and API

# Where records are published.
zones:
  DOMAIN:
    # keyzone signs and serves this zone. Write your own nameservers' names here.
    nameservers: [NAMESERVER]
    # To serve the zone's other records too, name its file:
    # file: DOMAIN.zone
    # To leave the zone where it is, replace the lines above with a provider:
    # provider: {type: cloudflare, token: "${CLOUDFLARE_API_TOKEN}"}

# What is published. keyzone makes each key, and puts it in state/keys/<identity>/ for its signer.
domains:
  DOMAIN:
    saip:
      vendor: {}
      agents:
        crawler-01: {}
        # washer-4471: {public_key: washer-4471.pub}    # the device keeps its private key

    uasi:
      policy: {mode: report, rua: "mailto:uasi@DOMAIN"}
      keys:
        webhooks: {rotate: 90d}

    apertoid:
      policy: {mode: warn}
      agents:
        assistant: {url: "https://agents.DOMAIN/assistant", type: ai, rotate: 60d}

    # dkim:
    #   keys:
    #     mail: {labels: [s1, s2], rotate: "0 3 1 */6 *"}

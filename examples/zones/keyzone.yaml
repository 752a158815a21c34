# A small vendor with every kind of record. keyzone signs and serves its zone.
state: state

server:
  listen: ["127.0.0.1:5300"]

zones:
  example.com:
    file: example.com.zone

domains:
  example.com:
    saip:
      vendor: {re: re1.saip-registry.example, asn: [64496], ip: [192.0.2.0/24]}
      agents:
        crawler-01:
          mac: virtual
          rotate: 180d
          aloi: {intent: crawl, scope: ["/*"], exclude: ["/private/*"], rate: 10/sec, user_agent: ExampleBot/1.0}
        # This device keeps its own private key.
        washer-4471: {public_key: washer-4471.pub}

    uasi:
      policy: {mode: report, rua: "mailto:uasi@example.com"}
      binding_policies:
        http: {mode: enforce, min_trust: dnssec}
      keys:
        webhooks: {rotate: 90d, drain: 48h}
        api: {algorithm: es256, notes: Partner API}
        sensors: {algorithm: kdf-hmac-sha256, rotate: 30d}
        billing: {delegate: wh._uasi.provider.example}

    apertoid:
      policy: {mode: warn, rua: "mailto:apertoid@example.com"}
      agents:
        assistant: {url: "https://agents.example.com/assistant", type: ai, rotate: 60d}
        helpdesk: {include: assistant._apertoid.example.com}

    dkim:
      keys:
        mail: {algorithm: rsa2048, labels: [s1, s2], rotate: "0 3 1 */6 *"}
        mail-ed: {algorithm: ed25519}

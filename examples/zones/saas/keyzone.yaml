# A SaaS sender signs for its customers. Each customer points CNAMEs at the
# sender's labels once, and never has to act again when a key rotates.
state: state

server:
  listen: ["127.0.0.1:5300"]

zones:
  provider.example:
    nameservers: [ns1.example.net, ns2.example.net]
  customer.example:
    nameservers: [ns1.example.net, ns2.example.net]

domains:
  provider.example:
    uasi:
      policy: {mode: enforce}
      keys:
        # A ring takes its labels in turn, so the CNAMEs stay valid.
        wh: {labels: [wh1, wh2], rotate: 90d}
    dkim:
      keys:
        mail: {labels: [s1, s2], rotate: 26w}

  customer.example:
    uasi:
      policy: {mode: report, rua: "mailto:uasi@customer.example"}
      keys:
        wh1: {delegate: wh1._uasi.provider.example}
        wh2: {delegate: wh2._uasi.provider.example}
    dkim:
      keys:
        s1: {delegate: s1._domainkey.provider.example}
        s2: {delegate: s2._domainkey.provider.example}

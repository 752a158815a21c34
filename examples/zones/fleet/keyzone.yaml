# A fleet in a zone of its own. _saip.example.com grows and changes by the minute,
# while example.com holds only its NS and DS records, which keyzone keeps there.
state: state

server:
  listen: ["127.0.0.1:5300"]

zones:
  # In production this one usually has a `provider`.
  example.com:
    nameservers: [ns1.example.net, ns2.example.net]
  _saip.example.com:
    nameservers: [ns1.example.net, ns2.example.net]
    negative_ttl: 30
    dnssec: {identity_signature_lifetime: 2d}

domains:
  example.com:
    saip:
      # The vendor record stands at the apex of the child zone.
      vendor: {re: re1.saip-registry.example}
      agents:
        gateway-01: &gateway {rotate: 90d, asn: [64496]}
        gateway-02: *gateway

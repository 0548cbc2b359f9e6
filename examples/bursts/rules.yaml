# A client may send 5 calls at once, and then one every 2 seconds.
domain: search
descriptors:
  - key: client
    rate_limit: {unit: minute, requests_per_unit: 30, algorithm: gcra, burst: 5}

domain: site
descriptors:
  - key: remote_address
    rate_limit: {unit: hour, requests_per_unit: 3}
  # The office, where many people share a few addresses.
  - key: remote_address
    value: 192.0.2.0/24
    match: cidr
    rate_limit: {unit: hour, requests_per_unit: 5000}

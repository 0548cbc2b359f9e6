# No span of an hour admits more than 3 calls by one owner to one resource.
domain: storage
descriptors:
  - key: owner
    descriptors:
      - key: resource
        rate_limit: {unit: hour, requests_per_unit: 3, algorithm: sliding_log}

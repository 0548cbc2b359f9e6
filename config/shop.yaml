# A tour of the rule format. Each comment names a descriptor that the rule below it matches.
domain: shop
descriptors:
  # [remote_address=198.51.100.7]
  - key: remote_address
    rate_limit:
      unit: second
      requests_per_unit: 20

  # [remote_address=203.0.113.9]  An exact value beats the bare key, and a limit of 0 refuses everything.
  - key: remote_address
    value: 203.0.113.9
    rate_limit:
      unit: second
      requests_per_unit: 0

  # [remote_address=192.0.2.1]  Never counted.
  - key: remote_address
    value: 192.0.2.1
    rate_limit:
      unlimited: true

  # [user=alice]
  - key: user
    rate_limit:
      name: standard
      unit: hour
      requests_per_unit: 1000
    descriptors:
      # [user=alice, action=checkout]  A descriptor goes down one level an entry, and only the last gives the limit.
      - key: action
        value: checkout
        rate_limit:
          unit: minute
          requests_per_unit: 5

      # [user=alice, plan=premium]  When a request sends [user=alice] as well, that limit is dropped.
      - key: plan
        value: premium
        rate_limit:
          unit: hour
          requests_per_unit: 50000
          replaces: [{name: standard}]

  # [path=/exports/orders.csv]  A * matches any text. With share_threshold, all the matches use one counter.
  - key: path
    value: /exports/*
    share_threshold: true
    rate_limit:
      unit: hour
      requests_per_unit: 100

  # [path=/search]  Counted and shown in the metrics, but never refused: a safe way to try a limit.
  - key: path
    value: /search
    shadow_mode: true
    rate_limit:
      unit: second
      requests_per_unit: 200

  # [model=large] [model=small]  A request is refused only when all of its quotas are spent. With
  # RESPONSE_DYNAMIC_METADATA=true, the reply holds the metadata of the first that has room.
  - key: model
    value: large
    quota_mode: true
    metadata: {route: large}
    rate_limit:
      unit: day
      requests_per_unit: 100000

  - key: model
    value: small
    quota_mode: true
    metadata: {route: small}
    rate_limit:
      unit: day
      requests_per_unit: 5000000

  # [partner=acme]  Each partner gets its own stats. Keep this for keys that have few values.
  - key: partner
    detailed_metric: true
    rate_limit:
      unit: minute
      requests_per_unit: 600

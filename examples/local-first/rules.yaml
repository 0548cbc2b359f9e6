# Each replica decides by itself, and shares its counts four times a second.
domain: feed
descriptors:
  - key: tenant
    rate_limit: {unit: hour, requests_per_unit: 100, algorithm: sliding_window, sync_interval: 250ms}

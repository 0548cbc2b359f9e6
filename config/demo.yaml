# The smallest useful rule file. A request names a domain and sends descriptors, each a list of keys with values:
#
#   curl -i localhost:8080/json -d '{"domain": "demo", "descriptors": [{"entries": [{"key": "user", "value": "alice"}]}]}'
#
# Edits apply without a restart. A broken edit is reported, and the old rules stay.
domain: demo
descriptors:
  # With no `value`, each user has a counter of their own.
  - key: user
    rate_limit:
      unit: minute # second, minute, hour, day, week, month or year
      requests_per_unit: 3

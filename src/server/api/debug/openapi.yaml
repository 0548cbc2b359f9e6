openapi: 3.1.0
info:
  title: Headgate's admin API
  version: $VERSION
  description: >-
    It is on the debug port, and is off until the server has ADMIN_TOKEN or ADMIN_READ_TOKEN. A later
    version may add fields. Times are in Unix seconds, except in a file of exceptions.
servers: [{url: .}]
security: [{admin: []}, {read: []}]

paths:
  /admin/access:
    get:
      operationId: access
      summary: What the token may do
      responses:
        "200":
          description: The token is right
          content:
            application/json:
              schema: {type: object, required: [can_change], properties: {can_change: {type: boolean}}}
        default: &error {$ref: "#/components/responses/Error"}

  /admin/usage:
    post:
      operationId: usage
      summary: Read the counters of descriptors, and charge nothing
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses: {"200": {$ref: "#/components/responses/Usages"}, default: *error}

  /admin/reset:
    post:
      operationId: reset
      summary: Clear the counters of descriptors, and lift their blocks
      security: [{admin: []}]
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses: {"200": {$ref: "#/components/responses/Usages"}, default: *error}

  /admin/explain:
    post:
      operationId: explain
      summary: Which rule and exception each descriptor has, or why it has none
      description: "`POST /api/explain` is the same without a token, and without exceptions."
      requestBody: {$ref: "#/components/requestBodies/Request"}
      responses:
        "200":
          description: What `headgate explain --json` prints, and its text
          content:
            application/json:
              schema:
                type: object
                required: [domain, descriptors, text]
                properties:
                  domain: {type: string}
                  text: {type: string}
                  descriptors:
                    type: array
                    maxItems: 100
                    items:
                      type: object
                      additionalProperties: true
                      required: [descriptor, rule, limits, counter, reasons]
                      properties:
                        descriptor: {type: string}
                        rule: {type: [object, "null"], additionalProperties: true}
                        limits: &texts {type: array, items: {type: string}}
                        counter: &textOrNull {type: [string, "null"]}
                        reasons: *texts
                        exception: {$ref: "#/components/schemas/Exception"}
        default: *error

  /admin/counters:
    get:
      operationId: counters
      summary: One page of a domain's live counters and bans, in no order
      description: >-
        Ask again with `cursor` set to `next`, until that is null. A page may be empty, and a counter may
        be on two pages. On Redis, any replica can go on with another's cursor.
      parameters:
        - {name: domain, in: query, required: true, schema: {type: string}}
        - {name: rule, in: query, schema: &rule {type: string, description: "A wildcard for the rule's path"}}
        - name: value
          in: query
          schema: &value {type: string, description: "A client's value under any key, or a secret's hash"}
        - name: search
          in: query
          schema: &search {type: string, description: "The same, or a part of the descriptor in any letter case"}
        - name: over
          in: query
          schema: &over {type: string, pattern: "%$", description: "The least share in use, as in 80%"}
        - {name: blocked, in: query, schema: &blocked {type: boolean, description: Only the blocked and the banned}}
        - {name: trial, in: query, schema: &trial {type: boolean, description: Those of trial limits instead}}
        - {name: top, in: query, schema: &top {type: integer, description: "Only the fullest of each page, sorted"}}
        - {name: cursor, in: query, schema: {type: string}}
      responses: {"200": {$ref: "#/components/responses/CounterPage"}, default: *error}
    post:
      operationId: countersByBody
      summary: The same, for a value that must stay out of URLs
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [domain]
              properties:
                domain: {type: string}
                rule: *rule
                value: *value
                search: *search
                over: *over
                blocked: *blocked
                trial: *trial
                top: *top
                cursor: {type: string}
      responses: {"200": {$ref: "#/components/responses/CounterPage"}, default: *error}

  /admin/rules:
    get:
      operationId: rules
      summary: The rules in force as a rule file, before the overlay
      responses:
        "200":
          description: The file is in `text`
          content:
            application/json:
              schema:
                type: object
                required: [source, text, warnings]
                properties: {source: {type: string}, text: {type: string}, warnings: *texts}
        default: *error

  /admin/replicas:
    get:
      operationId: replicas
      summary: The replicas that leave a summary in Redis, and this one
      responses:
        "200":
          description: In the order of their names
          content:
            application/json:
              schema:
                type: object
                required: [replicas, answered_by, complete, warnings]
                properties:
                  replicas: {type: array, items: {$ref: "#/components/schemas/Replica"}}
                  answered_by: {type: string, description: "This replica's `id`"}
                  complete: &complete {type: boolean, description: False if summaries could not be read}
                  warnings: *texts
        default: *error

  /admin/refused:
    get:
      operationId: refused
      summary: The 20 clients that were refused most in the last few minutes
      parameters:
        - &fleet {name: fleet, in: query, schema: {type: boolean, description: Sum over every replica}}
        - {name: trial, in: query, schema: *trial}
      responses:
        "200":
          description: The most refused first
          content:
            application/json:
              schema:
                type: object
                required: [clients]
                properties:
                  clients:
                    type: array
                    items:
                      type: object
                      required: [domain, descriptor, refusals, request]
                      properties:
                        domain: {type: string}
                        descriptor: {type: string}
                        override: {type: string, description: The override that Envoy sent}
                        refusals: {type: integer, description: It halves each minute}
                        request: {$ref: "#/components/schemas/Request"}
                  replicas: &summedOver {type: integer, description: "How many are summed, under `fleet`"}
                  complete: *complete
                  warnings: *texts
        default: *error

  /admin/unmatched:
    get:
      operationId: unmatched
      summary: The descriptors that reach no rule, and the rules that none reach
      parameters: [*fleet]
      responses:
        "200":
          description: Up to 20 descriptors, 20 groups and 100 rules
          content:
            application/json:
              schema:
                type: object
                required: [descriptors, unreached_rules, unreached_total]
                properties:
                  descriptors: {type: array, items: {$ref: "#/components/schemas/Unmatched"}}
                  groups:
                    type: array
                    description: By keys and reason. Each has an example, with the count and age of the whole group
                    items:
                      $ref: "#/components/schemas/Unmatched"
                      required: [keys, matched_entries, has_known_key, others]
                      properties:
                        keys: *texts
                        matched_entries: {type: integer}
                        has_known_key: {type: boolean, description: Whether it is the next entry's value that misses}
                        others: {type: integer, description: At least so many other descriptors are in it}
                  unreached_rules:
                    type: array
                    items:
                      type: object
                      required: [domain, rule, source, summary]
                      properties:
                        domain: {type: string}
                        rule: {type: string}
                        source: {type: string}
                        summary: {type: string}
                  unreached_total: {type: integer}
                  replicas: *summedOver
                  complete: *complete
                  warnings: *texts
        default: *error

  /admin/exceptions:
    get:
      operationId: listExceptions
      summary: List the exceptions
      responses: {"200": {$ref: "#/components/responses/Exceptions"}, default: *error}
    post:
      operationId: setExceptions
      summary: Give clients an exception
      security: [{admin: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [domain, descriptors]
              properties:
                domain: {type: string}
                descriptors: *texts
                limit: &sizes
                  description: A size such as 500 or 500/minute, or a list of them
                  type: [integer, string, array]
                  items: {type: [integer, string]}
                unlimited: {type: boolean, description: In place of `limit`}
                for: {type: string, description: "How long it lasts, as in 2h"}
                note: {type: string}
                without_rule: &withoutRule {type: boolean, description: Its limit is an override}
      responses:
        "200":
          description: Each with what it has replaced, and the client's counts
          content:
            application/json:
              schema:
                type: object
                required: [exceptions]
                properties:
                  stale: {type: "null"}
                  exceptions:
                    type: array
                    items:
                      $ref: "#/components/schemas/Exception"
                      properties:
                        replaced: &exceptions {type: array, items: {$ref: "#/components/schemas/Exception"}}
                        limits: &usedLimits {type: array, items: {$ref: "#/components/schemas/LimitUsage"}}
                        warnings: *texts
        default: *error

  /admin/exceptions/remove:
    post:
      operationId: removeExceptions
      summary: Put clients back under their rule's limit
      security: [{admin: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [domain, descriptors]
              properties: {domain: {type: string}, descriptors: *texts}
      responses: {"200": {$ref: "#/components/responses/Exceptions"}, default: *error}

  /admin/exceptions/export:
    get:
      operationId: exportExceptions
      summary: The whole table as the store has it now, or an error
      responses:
        "200":
          description: A file of exceptions
          content: &backup {application/json: {schema: {$ref: "#/components/schemas/Backup"}}}
        default: *error

  /admin/exceptions/import:
    post:
      operationId: importExceptions
      summary: Set all of a file's exceptions, or none
      security: [{admin: []}]
      parameters:
        - {name: prune, in: query, schema: {type: boolean, description: Remove those that the file lacks}}
        - {name: dry_run, in: query, schema: {type: boolean, description: Change nothing}}
        - {name: force, in: query, schema: {type: boolean, description: Also take exported rows that have no effect here}}
      requestBody: {required: true, content: *backup}
      responses:
        "200":
          description: What has changed, or would
          content:
            application/json:
              schema:
                type: object
                required: [added, changed, removed, unchanged, expired, not_in_file, dry_run]
                properties:
                  added: *exceptions
                  changed:
                    type: array
                    items: {$ref: "#/components/schemas/Exception", properties: {replaced: *exceptions}}
                  removed: *exceptions
                  unchanged: {type: integer}
                  expired: {type: integer, description: Rows that have ended and are left out}
                  not_in_file: {type: integer, description: Exceptions that `prune` would remove}
                  dry_run: {type: boolean}
                  warnings: *texts
        default: *error

components:
  securitySchemes:
    admin: {type: http, scheme: bearer, description: ADMIN_TOKEN}
    read: {type: http, scheme: bearer, description: ADMIN_READ_TOKEN}

  requestBodies:
    Request:
      required: true
      content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}

  responses:
    Error:
      description: >-
        400, the request is malformed. 401, the token is missing or wrong. 403, the server has no token,
        or this one may only read. 404, the client has no exception. 409, the table of exceptions is full.
        413, the body is too large. 501, memcached keeps no exceptions. 503, no rules are loaded or the
        store has failed, whatever BACKEND_FAILURE_MODE is.
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: {type: string}}}
    Usages:
      description: One for each descriptor
      content:
        application/json:
          schema:
            type: object
            required: [descriptors]
            properties:
              descriptors: {type: array, items: {$ref: "#/components/schemas/Usage"}}
    CounterPage:
      description: A store that cannot be listed gives an empty last page, with its reason
      content:
        application/json:
          schema:
            type: object
            required: [counters, next, complete, reasons, notes, scanned]
            properties:
              counters: {type: array, items: {$ref: "#/components/schemas/Counter"}}
              next: *textOrNull
              complete: {type: boolean, description: "This is the last page, and no page has left a counter out"}
              reasons: {type: array, items: {type: string}, description: Why this page leaves counters out}
              notes: *texts
              scanned: {type: integer, description: The keys that it has looked at}
    Exceptions:
      description: Those that there are, or that were removed
      content:
        application/json:
          schema:
            type: object
            required: [exceptions, stale]
            properties:
              exceptions: *exceptions
              stale: {type: [string, "null"], description: "Why Redis could not be read, if these are a copy"}

  schemas:
    Request:
      type: object
      description: What `/json` takes, or the same with every descriptor as text
      required: [domain, descriptors]
      properties:
        domain: {type: string}
        descriptors:
          type: array
          items: {type: [string, object], additionalProperties: true, examples: ["user=alice,action=checkout"]}
        limit: {type: string, description: "The override of descriptors that are text, as in 100/minute"}
    LimitUsage:
      type: object
      required: [limit, used, capacity, remaining, reset_seconds, held, blocked_seconds]
      properties:
        limit: {type: string, description: In words}
        used: {type: integer, description: "It can be above the limit, which may count refused hits"}
        capacity: {type: integer, description: "The size, or under `gcra` the burst"}
        remaining: {type: integer}
        reset_seconds: {type: integer}
        held: {type: integer, description: The part of `used` that leases hold}
        blocked_seconds: {type: integer}
        cleared: {type: integer, description: "What a reset has cleared, if that could be read"}
        lifted_block_seconds: {type: integer, description: What was left of a block that a reset has lifted}
    Usage:
      type: object
      required: [descriptor, rule, source, counter, limits, reasons]
      properties:
        descriptor: {type: string}
        rule: *textOrNull
        source: *textOrNull
        counter: *textOrNull
        limits: *usedLimits
        trial: {type: object, properties: {counter: {type: string}, limits: *usedLimits}}
        exception: {$ref: "#/components/schemas/Exception"}
        shared_by: &sharedBy {type: string, description: The pattern whose clients all share the counter}
        reasons: {type: array, items: {type: string}, description: Why it has no counter}
        warnings: *texts
    Counter:
      type: object
      required: [descriptor, rule, source, counter, limits, fullness]
      properties:
        descriptor: {type: string, description: "With each value as it is counted. `A or B` for an ambiguous key"}
        rule: *textOrNull
        source: *textOrNull
        counter: {type: [string, "null"], description: Its key. A ban without a rule has none}
        limits:
          type: array
          items:
            $ref: "#/components/schemas/LimitUsage"
            required: [name, size, window, window_seconds]
            properties:
              name: *textOrNull
              size: {type: integer}
              window: {type: [string, "null"], description: "As in `minute` or `10 seconds`. Null for requests in flight"}
              window_seconds: &integerOrNull {type: [integer, "null"]}
        fullness: {type: number, description: The share in use of the fullest limit. At least 1 under a block or a ban}
        override:
          type: object
          description: In place of `limits`, where the size was an override's
          properties: {used: {type: integer}, window: *textOrNull, reset_seconds: *integerOrNull}
        exception: {$ref: "#/components/schemas/Exception"}
        banned: {type: boolean}
        shadow: {type: boolean, description: Shadow mode lets the client through}
        shared_by: *sharedBy
        ambiguous: {type: array, items: {type: string}, description: The clients that its key can be read as}
        warnings: *texts
    Replica:
      type: object
      required: [name, id, version, rules_hash, state, healthy, rates]
      properties:
        name: {type: string}
        id: {type: string, description: Drawn at each start}
        version: {type: string}
        rules_hash: {type: [string, "null"], description: "Of the rules' content, after the overlay"}
        rules: {type: string}
        rules_loaded_at: *integerOrNull
        key_format: {type: string, description: Its CACHE_KEY_FORMAT}
        state:
          type: string
          examples: [healthy, store down, no rules, unhealthy, calls failing, rules stale, silent for 9s]
        silent_seconds: {type: integer, description: "The age of its summary, if that is overdue"}
        healthy: {type: boolean, description: What its health check answers}
        problem: *textOrNull
        uptime_seconds: {type: integer}
        rates:
          type: object
          description: For each of the last five seconds. The last four count descriptors
          properties:
            calls: {type: number}
            failed_calls: {type: number}
            allowed: {type: number}
            refused: {type: number}
            shadowed: {type: number}
            unmatched: {type: number}
    Unmatched:
      type: object
      required: [domain, descriptor, count, idle_seconds, reasons]
      properties:
        domain: {type: string}
        descriptor: {type: string}
        count: {type: integer}
        idle_seconds: {type: integer}
        reasons: *texts
    Exception:
      type: object
      required: [domain, descriptor, rule, limit, shared, note, set_at, expires_at, expires_in_seconds, problem]
      properties:
        domain: {type: string}
        descriptor: {type: string}
        rule: *textOrNull
        limit: {type: string, description: "`unlimited`, or the sizes"}
        shared: {type: boolean, description: It is for all who share a counter}
        note: *textOrNull
        set_at: {type: integer}
        expires_at: *integerOrNull
        expires_in_seconds: *integerOrNull
        problem: {type: [string, "null"], description: Why an edit of the rules has put it in doubt}
    Backup:
      type: object
      required: [exceptions]
      properties:
        count: {type: integer, description: The number of rows}
        exceptions:
          type: array
          maxItems: 10000
          items:
            type: object
            description: A row with no `set_at` is checked as a new exception is
            required: [domain, descriptor, limit]
            properties:
              domain: {type: string}
              descriptor: {type: string}
              limit: *sizes
              note: {type: string}
              expires_at: &time {type: [string, integer], examples: ["2027-01-31T23:00:00Z"]}
              set_at: *time
              without_rule: *withoutRule
              shared: {type: boolean}
              hashed_under: {type: object, additionalProperties: {type: string}}
              origin: {type: object, additionalProperties: true, description: What the rules made of it when it was set}
              problem: {type: string, description: The one that it had when it was exported}

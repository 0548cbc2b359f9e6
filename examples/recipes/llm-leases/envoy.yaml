# Limits each user's requests in flight, and reserves their tokens before they are spent.
# It listens on port 10000, asks Headgate on 8081, and forwards to the application on 8000.
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: llm

                route_config:
                  virtual_hosts:
                    - name: llm
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                          typed_per_filter_config:
                            envoy.filters.http.ratelimit:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                # Before the call: take a lease, which holds a place and 5,000 tokens.
                                - actions: &leased
                                    - metadata: {descriptor_key: user, metadata_key: {key: llm, path: [{key: user}]}}
                                    - metadata: {descriptor_key: request, metadata_key: {key: llm, path: [{key: lease}]}}
                                  hits_addend: {number: 5000}
                                # After the response: release it, and count the tokens that the application reports.
                                - actions: *leased
                                  apply_on_stream_done: true
                                  hits_addend: {number: 1, is_negative_hits: true}
                                - actions:
                                    - metadata: {descriptor_key: user, metadata_key: {key: llm, path: [{key: user}]}}
                                  apply_on_stream_done: true
                                  hits_addend: {format: "%DYNAMIC_METADATA(llm:tokens)%"}

                http_filters:
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - append:
                              header: {key: x-lease, value: "%UNIQUE_ID%"}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                  - name: envoy.filters.http.header_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
                      request_rules:
                        - header: x-user
                          on_header_present: {metadata_namespace: llm, key: user}
                        - header: x-lease
                          on_header_present: {metadata_namespace: llm, key: lease}
                          remove: true
                      response_rules:
                        - header: x-tokens
                          on_header_present: {metadata_namespace: llm, key: tokens}
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: llm
                      timeout: 0.1s
                      failure_mode_deny: false
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      response_headers_to_add:
                        - header: {key: retry-after, value: "%RESP(x-ratelimit-reset)%"}
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: {cluster_name: headgate}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: headgate
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
      load_assignment:
        cluster_name: headgate
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8081}

    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}

# Envoy on port 10000, asking Headgate about every request. The limits are in rules/edge.yaml.
# `headgate` and `backend` are host names from docker-compose.yml; replace them to run this elsewhere.
static_resources:
  listeners:
    - name: edge
      address:
        socket_address: {address: 0.0.0.0, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                # Take the client's address from the connection, as a client can forge X-Forwarded-For.
                use_remote_address: true
                # Otherwise /reports/./sales and //reports/sales would escape the limit on /reports/sales.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: UNESCAPE_AND_REDIRECT

                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: edge
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      response_headers_to_add:
                        - header: {key: retry-after, value: "%RESP(x-ratelimit-reset)%"}
                      # With no verdict in time, let the request through.
                      timeout: 0.1s
                      failure_mode_deny: false
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: {cluster_name: headgate}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                route_config:
                  virtual_hosts:
                    - name: everything
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                      # Each item makes one descriptor, and is left out if a header that it needs is absent.
                      # In production, x-user and x-plan would be set by an authentication filter.
                      rate_limits:
                        - actions:
                            - remote_address: {}
                        - actions:
                            - request_headers: {header_name: x-user, descriptor_key: user}
                        - actions:
                            - request_headers: {header_name: x-user, descriptor_key: user}
                            - request_headers: {header_name: ":method", descriptor_key: method}
                        - actions:
                            - request_headers: {header_name: x-plan, descriptor_key: plan}
                        - actions:
                            # The path without its query. By the :path header, ?page=1 would have a counter of its own.
                            - extension:
                                name: envoy.rate_limit_descriptors.expr
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
                                  descriptor_key: path
                                  text: request.url_path

                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          method: "%REQ(:METHOD)%"
                          path: "%REQ(:PATH)%"
                          status: "%RESPONSE_CODE%"
                          # The rules that refused the request, or would have but for shadow mode.
                          # Headgate sends them when REFUSAL_DYNAMIC_METADATA=true.
                          limited_by: "%DYNAMIC_METADATA(envoy.filters.http.ratelimit:limited_by)%"

  clusters:
    - name: headgate
      type: STRICT_DNS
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
                    socket_address: {address: headgate, port_value: 8081}

    - name: backend
      type: STRICT_DNS
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: backend, port_value: 80}

# Envoy warns at start unless its connections have a bound.
overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 10000

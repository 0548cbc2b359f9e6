apiVersion: v2
name: headgate
description: A rate-limit server for Envoy, and a drop-in replacement for envoyproxy/ratelimit
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.23.0-0"
keywords: [envoy, rate-limit, redis]

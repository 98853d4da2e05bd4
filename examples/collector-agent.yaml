# An OpenTelemetry Collector beside your services. Traces go to the gateway, and all else straight to the back end.
#
#   GATEWAY=spans-buffer:4317 GATEWAY_TOKEN=... BACK_END=https://otlp.example otelcol-contrib --config collector-agent.yaml
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:AGENT_GRPC:-127.0.0.1:4317}
      http:
        endpoint: ${env:AGENT_HTTP:-127.0.0.1:4318}

processors:
  batch:
    send_batch_size: 2048
    send_batch_max_size: 2048

connectors:
  # Counts requests here, before the gateway samples them.
  span_metrics: {}

exporters:
  otlp_grpc/gateway:
    endpoint: ${env:GATEWAY}
    headers:
      authorization: Bearer ${env:GATEWAY_TOKEN}
    # For a gateway that speaks TLS, give ca_file instead.
    tls:
      insecure: true
    # The gateway refuses spans while Redis is away or full. Keep trying for as long as the queue holds them.
    retry_on_failure:
      initial_interval: 1s
      max_interval: 10s
      max_elapsed_time: 0s
    sending_queue:
      queue_size: 1000
    # Longer than the gateway waits for Redis, so that its answer is heard.
    timeout: 15s
  otlp_http/back-end:
    endpoint: ${env:BACK_END}

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [batch]
      exporters: [otlp_grpc/gateway, span_metrics]
    metrics:
      receivers: [otlp, span_metrics]
      processors: [batch]
      exporters: [otlp_http/back-end]
    logs:
      receivers: [otlp]
      processors: [batch]
      exporters: [otlp_http/back-end]

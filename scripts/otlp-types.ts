// OTLP's messages for protobufjs, which shares no code with the package's own readers and writers.
import protobuf from 'protobufjs';

const { root } = protobuf.parse(`
  syntax = "proto3";
  message Request { repeated ResourceSpans resource_spans = 1; }
  message ResourceSpans { Resource resource = 1; repeated ScopeSpans scope_spans = 2; string schema_url = 3; }
  message Resource { repeated KeyValue attributes = 1; uint32 dropped_attributes_count = 2; }
  message ScopeSpans { Scope scope = 1; repeated Span spans = 2; string schema_url = 3; }
  message Scope { string name = 1; string version = 2; repeated KeyValue attributes = 3; }
  message Span {
    bytes trace_id = 1; bytes span_id = 2; string trace_state = 3; bytes parent_span_id = 4; string name = 5;
    int32 kind = 6; fixed64 start_time_unix_nano = 7; fixed64 end_time_unix_nano = 8; repeated KeyValue attributes = 9;
    SpanStatus status = 15; fixed32 flags = 16;
  }
  message SpanStatus { string message = 2; int32 code = 3; }
  message KeyValue { string key = 1; AnyValue value = 2; }
  message AnyValue {
    oneof value { string string_value = 1; bool bool_value = 2; int64 int_value = 3; double double_value = 4; }
  }

  message Response { PartialSuccess partial_success = 1; }
  message PartialSuccess { int64 rejected_spans = 1; string error_message = 2; }
  message Status { int32 code = 1; string message = 2; repeated Any details = 3; }
  message Any { string type_url = 1; bytes value = 2; }
  message RetryInfo { Duration retry_delay = 1; }
  message Duration { int64 seconds = 1; int32 nanos = 2; }
`);

export const OtlpRequest = root.lookupType('Request');
export const OtlpResponse = root.lookupType('Response');
export const RpcStatus = root.lookupType('Status');
export const RetryInfo = root.lookupType('RetryInfo');

interface DecodedRequest {
  resourceSpans: { scopeSpans: { spans: { spanId: Buffer; name: string }[] }[] }[];
}

export function spansOf(request: object) {
  return (request as DecodedRequest).resourceSpans.flatMap(({ scopeSpans }) =>
    scopeSpans.flatMap(({ spans }) => spans),
  );
}

export function encode(type: protobuf.Type, message: object) {
  return Buffer.from(type.encode(type.fromObject(message)).finish());
}

/** The protobuf of a request in OTLP's JSON, whose ids are in hex. */
export function protobufOf(json: string) {
  const withBytes = (key: string, value: unknown) => (key.endsWith('Id') ? Buffer.from(String(value), 'hex') : value);
  return encode(OtlpRequest, JSON.parse(json, withBytes));
}

// What a back end would get of some spans, decoded by protobufjs.
import type { Span } from '../../src/index.js';
import { writeOtlpProtobuf } from '../../src/otlp.js';
import { OtlpRequest } from '../../scripts/otlp-types.js';
import { segmentOfSpans } from './samples.js';

type Attributes = { key: string; value: Record<string, unknown> }[];

interface Decoded {
  resourceSpans: {
    resource: { attributes: Attributes };
    scopeSpans: {
      spans: {
        name: string;
        startTimeUnixNano: string;
        endTimeUnixNano: string;
        attributes?: Attributes;
        status?: { code?: number };
      }[];
    }[];
  }[];
}

const byKey = (attributes: Attributes = []) => Object.fromEntries(attributes.map(({ key, value }) => [key, value]));

export function resourcesIn(request: Uint8Array) {
  const { resourceSpans } = OtlpRequest.toObject(OtlpRequest.decode(request), { longs: String }) as Decoded;
  return resourceSpans.map(({ resource, scopeSpans }) => ({
    service: byKey(resource.attributes)['service.name']?.stringValue,
    spans: scopeSpans
      .flatMap(({ spans }) => spans)
      .map((span) => ({
        name: span.name,
        durationNs: Number(BigInt(span.endTimeUnixNano) - BigInt(span.startTimeUnixNano)),
        statusCode: span.status?.code ?? 0,
        attributes: byKey(span.attributes),
      })),
  }));
}

export function forwarded(spans: Span[]) {
  return resourcesIn(writeOtlpProtobuf([segmentOfSpans(spans)]));
}

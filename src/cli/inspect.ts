import { isUtf8 } from 'node:buffer';
import { Command } from 'commander';
import { quote } from '../errors.js';
import { PayloadConverter } from '../formats/otlp/payload-converter.js';
import { placerOf } from '../formats/placement.js';
import type { InspectedSegment, SpansBuffer, TraceInspection } from '../index.js';
import { addConnectionFlags, type ConnectionFlags } from './buffer-flags.js';
import { withBuffer } from './connect.js';
import { Output, terminalStyle } from './output.js';
import { countOf, formatBytes, formatRelative, warn } from './views/text.js';
import { drawWaterfall } from './views/waterfall.js';

interface InspectFlags extends ConnectionFlags {
  json?: boolean;
}

export function inspectCommand(): Command {
  const command = new Command('inspect')
    .description("draw one trace's open and claimed segments, without changing them")
    .argument('<project>', 'the project id; any, for a buffer that groups by trace')
    .argument('<trace>', 'the trace id')
    .option('--json', 'print the trace as one line of JSON');
  return addConnectionFlags(command).action(async (projectId: string, traceId: string, flags: InspectFlags) => {
    let trace = await withBuffer(flags, (buffer) => findTrace(buffer, projectId, traceId));
    if (isUnknown(trace)) {
      // Redis does not record how a buffer groups its spans.
      trace = await withBuffer({ ...flags, groupBy: 'trace' }, (buffer) => findTrace(buffer, projectId, traceId));
    }
    const drawings = (): string[] =>
      trace.segments.map((segment) => drawWaterfall(segment, terminalStyle(), detailsOf(segment)));
    await new Output().write(flags.json ? `${toJson(trace)}\n` : drawings().join('\n'));
    if (trace.verdict) warn(describeVerdict(trace.verdict, trace.segments.length > 0));
    if (trace.segments.length === 0) process.exitCode = 1;
    if (!isUnknown(trace)) return;
    warn(
      `The buffer ${quote(flags.keyPrefix)} holds nothing of trace ${quote(traceId)} in project ${quote(projectId)}.`,
    );
    warn('Its spans have not arrived, or have left. It remembers no sampling verdict on the trace.');
  });
}

function isUnknown({ segments, verdict }: TraceInspection): boolean {
  return segments.length === 0 && !verdict;
}

function describeVerdict({ decision, policy }: NonNullable<TraceInspection['verdict']>, holdsSpans: boolean): string {
  const without = decision === 'kept' ? 'without judging it' : 'because no policy kept it';
  const rest = holdsSpans
    ? 'The spans that Redis holds of it follow that verdict.'
    : 'None of its spans is left in Redis.';
  return `Sampling ${decision} this trace ${policy === null ? without : `by the policy ${quote(policy)}`}. ${rest}`;
}

async function findTrace(buffer: SpansBuffer, projectId: string, traceId: string): Promise<TraceInspection> {
  const exact = await buffer.inspectTrace(projectId, traceId);
  // The readers store a trace id in lower case without dashes, whatever the sender's logs show.
  const normalised = traceId.toLowerCase().replaceAll('-', '');
  const tryAgain = isUnknown(exact) && /^[0-9a-f]{32}$/.test(normalised) && normalised !== traceId;
  return tryAgain ? buffer.inspectTrace(projectId, normalised) : exact;
}

function detailsOf(segment: InspectedSegment): string[] {
  const now = Date.now();
  const facts = [segment.state, formatBytes(segment.bytes)];
  if (segment.state === 'open') facts.push(`due ${formatRelative(segment.deadline - now)}`);
  if (segment.attempts > 0) facts.push(countOf(segment.attempts, 'attempt'));
  if (segment.claimableAt !== null) facts.push(`claimable again ${formatRelative(segment.claimableAt - now)}`);
  if (segment.waitingFor !== null) {
    facts.push(segment.projectId === '' ? 'waiting for its root' : `waiting for span ${segment.waitingFor}`);
  }
  const problem = segment.error === null ? [] : [`${countOf(segment.spanCount, 'span')} unreadable: ${segment.error}`];
  return [facts.join(' · '), ...problem];
}

function toJson(trace: TraceInspection): string {
  const segments = trace.segments.map((segment) => ({ ...segment, spans: spansAsJson(segment) }));
  return JSON.stringify({ ...trace, segments });
}

/** An OTLP payload is given both ways: converted, to be read, and as the bytes that will be forwarded. */
function spansAsJson(segment: InspectedSegment): object[] {
  const converter = new PayloadConverter();
  const placementOf = placerOf(segment);
  return segment.spans.map(({ payload, ...span }, index) => {
    if (isUtf8(payload)) return { ...span, payload: payload.toString() };
    const converted = converter.convert(payload, placementOf(index))?.toString();
    return { ...span, payload: converted, payloadBase64: payload.toString('base64') };
  });
}

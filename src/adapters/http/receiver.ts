import { quote } from '../../errors.js';
import { readOtlpBatches } from '../../formats/otlp/read.js';
import type { OtlpEncoding } from '../../formats/otlp/responses.js';
import type { SpansBuffer } from '../../index.js';
import { Intake, type IntakeResult } from '../intake.js';
import type { ReceiverName } from '../receiver-metrics.js';
import { BodyReader } from './body.js';
import { type HttpHandlerOptions, resolveSettings, type Settings } from './options.js';
import { Refusal, tooManyRequests } from './refusal.js';

/** What all the requests of one server share. */
export interface Receiver {
  buffer: SpansBuffer;
  options: HttpHandlerOptions;
  settings: Settings;
  bodies: BodyReader;
  intake: Intake;
}

export interface PartialSuccess {
  rejectedSpans: number;
  errorMessage: string;
}

const PROBLEMS_SHOWN = 5;

export function createReceiver(buffer: SpansBuffer, name: ReceiverName, options: HttpHandlerOptions): Receiver {
  const settings = resolveSettings(options);
  const intake = new Intake(buffer, name, { ...options, rateLimitOf: settings.rateLimitOf });
  return { buffer, options, settings, intake, bodies: options.bodies ?? new BodyReader(settings) };
}

/** Stores an OTLP request under `projectId` or, without one, under the projects of its resources. */
export async function storeOtlp(
  { buffer, options, intake }: Receiver,
  body: Buffer,
  encoding: OtlpEncoding,
  projectId: string | null,
): Promise<PartialSuccess | undefined> {
  const { organizationId, retentionDays, payload } = options;
  const projectOf = projectId === null ? options.projectOf : (): string => projectId;
  const settings = { organizationId, retentionDays, projectOf, payload, received: Date.now() / 1000 };
  const needsObjects = payload !== 'otlp' || !!options.beforeBuffer;
  // A batch carries the evidence of its rejected spans by itself.
  const keepsUnended = needsObjects && !!buffer.store.sampling;
  const { batches, ...notes } = readOtlpBatches(body, encoding, { ...settings, needsObjects, keepsUnended });
  if (notes.otherSignal) throw new Refusal(400, `The request holds ${notes.otherSignal}. Only traces are taken here.`);
  let outcome: IntakeResult | undefined;
  for (const spans of batches) {
    const next = await intake.store({ ...(outcome ? { rejected: [] } : notes), spans }, projectId);
    outcome = outcome ? together(outcome, next) : next;
  }
  return checkOutcome(outcome!);
}

function together(first: IntakeResult, next: IntakeResult): IntakeResult {
  return {
    problems: first.problems.concat(next.problems),
    warning: first.warning,
    isAllInvalid: first.isAllInvalid && next.isAllInvalid,
    limited: next.limited ?? first.limited,
  };
}

/** Refuses a request that was rate-limited or wholly invalid. Otherwise returns what it lost, if anything. */
export function checkOutcome({ problems, warning, isAllInvalid, limited }: IntakeResult): PartialSuccess | undefined {
  if (limited) {
    const message = `Project ${quote(limited.projectId)} is over its rate limit.`;
    throw tooManyRequests(message, limited.retryAfterMs, 'rate_limit');
  }
  if (problems.length === 0 && !warning) return undefined;

  const more = problems.length > PROBLEMS_SHOWN ? [`and ${problems.length - PROBLEMS_SHOWN} more`] : [];
  const errorMessage = [...problems.slice(0, PROBLEMS_SHOWN), ...more, ...(warning ? [warning] : [])].join('; ');
  if (isAllInvalid) throw new Refusal(400, errorMessage);
  return { rejectedSpans: problems.length, errorMessage };
}

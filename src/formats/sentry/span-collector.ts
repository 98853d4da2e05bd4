import type { Span } from '../../types.js';
import type { Attributes } from './attributes.js';
import { isNumericProject } from '../ids.js';
import type { InputProblems } from '../input-problems.js';
import { type IngestFields, ingestFieldsOf } from './ingest-fields.js';
import { toSpan } from './ingest-spans.js';
import { exactNumber, isObject, type JsonObject, stringifyJson } from '../json/values.js';
import { isRecoverable } from '../limits.js';
import type { IngestOptions, ReadResult } from '../read-result.js';
import { checkProjectNames, projectNameIn, type ProjectNames, putInService, serviceIn } from './service.js';

/** What the sender knows of an `ingest-spans` message in the current form. */
export interface SpanFields extends JsonObject {
  trace_id: string;
  span_id: string;
  parent_span_id: string | null;
  name: string | null;
  status: string;
  is_segment: boolean;
  start_timestamp: number;
  end_timestamp: number;
  attributes: Attributes;
}

interface CollectorOptions extends IngestOptions {
  projectNames?: ProjectNames | undefined;
}

/** Turns converted spans into `ingest-spans` messages, and keeps a bad one from failing the others. */
export class SpanCollector {
  readonly #spans: Span[] = [];
  readonly #ingest: IngestFields;
  readonly #projectName: string;

  constructor(
    private readonly projectId: string | number,
    private readonly options: CollectorOptions,
    readonly problems: InputProblems,
  ) {
    this.#ingest = ingestFieldsOf(options);
    checkProjectNames(options.projectNames);
    this.#projectName = projectNameIn(options.projectNames, projectId) ?? String(projectId);
  }

  get received(): number | undefined {
    return this.#ingest.received;
  }

  get result(): ReadResult {
    return this.problems.resultWith(this.#spans);
  }

  /** `rootService` is what the span's root names, null if it names none, and undefined if the root is not at hand. */
  add(convert: () => SpanFields, rootService?: string | null): void {
    this.attempt(() => this.#spans.push(this.#complete(convert(), rootService)));
  }

  /** For a span that is no transaction's child, and so has nothing to take its end from if it lacks one. */
  addSingle(
    sent: unknown,
    endField: string,
    convert: (sent: unknown, problems: InputProblems) => SpanFields,
    rootService?: string | null,
  ): void {
    if (!this.options.keepsUnended || !isObject(sent) || sent[endField] != null) {
      return this.add(() => convert(sent, this.problems), rootService);
    }
    this.attempt(() => {
      const span = this.#complete(convert({ ...sent, [endField]: sent.start_timestamp }, this.problems), rootService);
      this.#spans.push({ ...span, endTimestampPrecise: NaN });
    });
  }

  /** Runs a step of reading, and counts its failure as one rejected span. */
  attempt(step: () => void, context = ''): void {
    try {
      step();
    } catch (error) {
      if (!isRecoverable(error)) throw error;
      this.problems.reject(this.#spans.length, context + error.message);
    }
  }

  #complete(fields: SpanFields, rootService: string | null | undefined): Span {
    const project = String(this.projectId);
    const named = rootService === undefined ? serviceIn(fields.attributes) : rootService;
    putInService(fields.attributes, named ?? this.#projectName, project);

    // Set last, so that a sender cannot name another project inside its span.
    fields.project_id = isNumericProject(project) ? exactNumber(project) : project;
    fields.organization_id = this.#ingest.organizationId;
    fields.retention_days = this.#ingest.retentionDays;
    fields.received = this.#ingest.received ?? fields.end_timestamp;

    const payload = stringifyJson(fields);
    this.problems.addPayloadSize(payload.length);
    return toSpan(fields, payload);
  }
}

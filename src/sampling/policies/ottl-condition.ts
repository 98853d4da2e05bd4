import { quote } from '../../errors.js';
import type { SpanDetails } from '../../formats/span-details.js';
import { Fields, type Path, SettingError, spellPath } from '../config/fields.js';
import { compileCondition, type Condition, ConditionError, Failure } from '../ottl/condition.js';
import { type Compile, type Context, optionalList, spanRule } from './policy.js';

const ERROR_MODES = ['ignore', 'silent', 'propagate'] as const;

/** Some span, or some event of a span, meets one of these conditions. */
export interface OttlConditionSettings {
  span?: readonly string[];
  spanevent?: readonly string[];
  /** A condition that fails is passed over, unless this is `'propagate'`. Then the top-level policy has no say. */
  error_mode?: (typeof ERROR_MODES)[number];
}

export const ottlCondition: Compile = (settings, { notes, warn }) => {
  settings.only('error_mode', 'span', 'spanevent');
  const mode = readErrorMode(settings);
  const propagates = mode === 'propagate';
  const tell = mode === 'silent' ? undefined : warn;
  const [ofSpans, ofEvents] = [readConditions(settings, 'span', tell), readConditions(settings, 'spanevent', tell)];
  if (ofSpans.length + ofEvents.length === 0) {
    throw settings.error('span', 'has no condition, and neither has spanevent. Give at least one.');
  }

  function firstAnswer(conditions: Condition[], span: SpanDetails, eventIndex?: number): boolean | 'error' {
    for (const condition of conditions) {
      const answer = condition(span, eventIndex);
      if (answer === true) return true;
      if (answer !== false && propagates) return 'error';
    }
    return false;
  }

  function answerOf(span: SpanDetails): boolean | 'error' {
    let answer = firstAnswer(ofSpans, span);
    const events = answer === false && ofEvents.length > 0 ? span.events.length : 0;
    for (let index = 0; answer === false && index < events; index++) answer = firstAnswer(ofEvents, span, index);
    return answer;
  }

  const name = ['ottl', settings.get('span') ?? [], settings.get('spanevent') ?? []];
  if (!propagates) return spanRule(notes, name, (span) => answerOf(span) === true);

  const first = notes.least(name, (span) => {
    const answer = answerOf(span);
    return answer === false ? undefined : 2n * turnOf(span) + (answer === true ? 0n : 1n);
  });
  return {
    test({ evidence }) {
      const found = first(evidence);
      return found !== undefined && (found % 2n === 0n || 'error');
    },
  };
};

/**
 * The Collector goes by the first span to arrive that matches or fails. Replicas share no such order, so here spans
 * take turns by their end, and the root leads those that end in the same microsecond.
 */
function turnOf({ endNs, parentSpanId }: SpanDetails): bigint {
  return 2n * (endNs / 1000n) + (parentSpanId === '' ? 0n : 1n);
}

function readErrorMode(settings: Fields): string {
  const mode = settings.text('error_mode', 'ignore');
  const known = ERROR_MODES.find((name) => name === mode.toLowerCase());
  if (!known) throw settings.error('error_mode', `must be ignore, silent or propagate, but is ${quote(mode)}.`);
  return known;
}

function readConditions(settings: Fields, context: 'span' | 'spanevent', warn: Context['warn']): Condition[] {
  const given = settings.get(context);
  const listed = typeof given === 'string' ? new Fields({ [context]: [given] }, settings.path) : settings;
  return optionalList(listed, context, (text, path) => {
    if (typeof text !== 'string' && typeof text !== 'boolean') {
      throw new SettingError(path, 'must be a condition as text. In YAML, put it in single quotes.');
    }
    try {
      const condition = compileCondition(String(text), context);
      return warn ? tellingOfFailure(condition, path, warn) : condition;
    } catch (error) {
      throw error instanceof ConditionError
        ? new SettingError(path, `is not a usable condition. ${error.message}`)
        : error;
    }
  });
}

/** A condition may fail for most spans, so only the first time is told. */
function tellingOfFailure(condition: Condition, path: Path, warn: (message: string) => void): Condition {
  let isTold = false;
  return (span, eventIndex) => {
    const answer = condition(span, eventIndex);
    if (!isTold && answer instanceof Failure) {
      isTold = true;
      warn(
        `The condition at ${spellPath(path)} failed for a span: ${answer.reason}. Further failures are not reported.`,
      );
    }
    return answer;
  };
}

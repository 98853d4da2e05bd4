// Compiles a condition in OTTL, the OpenTelemetry Transformation Language, to closures.
import type { SpanDetails } from '../../formats/span-details.js';
import { andThen, type Compiled, isLiteral, settle } from './compiled.js';
import { ConditionError, Failure } from './errors.js';
import { compileValue } from './expression.js';
import { parseCondition } from './parser.js';
import type { ConditionContext, Read } from './paths.js';
import type { Node } from './syntax.js';
import { COMPARISONS, typeOf } from './values.js';

export { ConditionError, Failure };

/** A `spanevent` condition is asked once for each index of `span.events`. It never throws. */
export type Condition = (span: SpanDetails, eventIndex?: number) => boolean | Failure;

/** @throws ConditionError naming the first fault and its place */
export function compileCondition(text: string, context: ConditionContext): Condition {
  const { read } = compileTest(parseCondition(text), context);
  return (span, eventIndex = 0) => read(span, eventIndex);
}

function compileTest(node: Node, context: ConditionContext): Compiled<boolean> {
  switch (node.type) {
    case 'and':
    case 'or':
      return firstThatIs(
        node.type === 'or',
        node.operands.map((operand) => compileTest(operand, context)),
      );
    case 'not': {
      const operand = compileTest(node.operand, context);
      const read = andThen(operand.read, (isMet) => !isMet);
      return settle(read, [operand], true);
    }
    case 'comparison': {
      const [left, right] = [compileValue(node.left, context), compileValue(node.right, context)];
      const compare = COMPARISONS[node.comparator];
      const read: Read<boolean | Failure> = (span, index) => {
        const first = left.read(span, index);
        if (first instanceof Failure) return first;
        const second = right.read(span, index);
        return second instanceof Failure ? second : compare(first, second);
      };
      return settle(read, [left, right], true);
    }
    default:
      return compileBoolean(node, context);
  }
}

/** Asks each operand in turn, until one gives the deciding answer or fails. */
function firstThatIs(deciding: boolean, operands: Compiled<boolean>[]): Compiled<boolean> {
  // As in the Collector, a literal that decides does so even after an operand that would fail.
  const decided = operands.find((operand) => isLiteral(operand) && operand.fixed!.outcome === deciding);
  const read: Read<boolean | Failure> = (span, index) => {
    for (const operand of operands) {
      const answer = operand.read(span, index);
      if (answer !== !deciding) return answer;
    }
    return !deciding;
  };
  return decided ?? settle(read, operands, true);
}

function compileBoolean(node: Node, context: ConditionContext): Compiled<boolean> {
  const value = compileValue(node, context);
  if (node.type !== 'call' && (node.type !== 'literal' || typeof node.value !== 'boolean')) {
    throw new ConditionError(node.at, 'Expected a condition, but found a value. Compare it, as in "== true".');
  }
  const read = andThen(value.read, (answer) =>
    typeof answer === 'boolean' ? answer : new Failure(`A condition cannot be ${typeOf(answer)}`),
  );
  return settle(read, [value], true);
}

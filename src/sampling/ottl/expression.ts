// Compiles what stands for a value: a literal, a path, a call or arithmetic.
import { quote } from '../../errors.js';
import { calculate, negate } from './arithmetic.js';
import { compileCall } from './call.js';
import { andThen, type Compiled, fixed, readAll, settle } from './compiled.js';
import { ConditionError, Failure } from './errors.js';
import { type ConditionContext, ENUMS, PATHS, type Read } from './paths.js';
import type { Node, Operator, PathNode } from './syntax.js';
import { isNumeric, type Result, typeOf, type Value } from './values.js';

const NO_SUCH_KEY = new Failure("A converter's result lacks the key");

export function compileValue(node: Node, context: ConditionContext): Compiled {
  const compile = (inner: Node): Compiled => compileValue(inner, context);
  switch (node.type) {
    case 'literal':
      return fixed(node.value, true);
    case 'enum':
      return fixed(ENUMS.get(node.name) ?? refuseEnum(node.name, node.at), true);
    case 'path':
      return { read: compilePath(node, context) };
    case 'call': {
      const [call, keys] = [compileCall(node, compile), node.keys.map(compile)];
      return settle(withKeys(call.read, keys, NO_SUCH_KEY), [call, ...keys]);
    }
    case 'list': {
      const items = node.items.map(compile);
      return settle(readAll(items), items, true);
    }
    case 'map': {
      const items = node.items.map(compile);
      const toMap = (values: Value[]): Value => new Map(values.map((value, index) => [node.keys[index]!, value]));
      return settle(andThen(readAll(items), toMap), items, true);
    }
    case 'minus': {
      const operand = compileOperand(node.operand, context);
      return settle(andThen(operand.read, negate), [operand]);
    }
    case 'arithmetic': {
      const operands = node.operands.map((operand) => compileOperand(operand, context));
      return settle(chain(operands, node.operators), operands);
    }
    default:
      throw new ConditionError(node.at, 'Expected a value, but found a condition.');
  }
}

function refuseEnum(name: string, at: number): never {
  const problem = `The enum ${quote(name.slice(0, 64))} is not known. Use ${[...ENUMS.keys()].join(', ')}.`;
  throw new ConditionError(at, problem);
}

function compileOperand(node: Node, context: ConditionContext): Compiled {
  const isWrong = node.type === 'list' || node.type === 'map' || (node.type === 'literal' && !isNumeric(node.value));
  if (isWrong) throw new ConditionError(node.at, 'Arithmetic takes only numbers, times and durations.');
  return compileValue(node, context);
}

function chain([first, ...rest]: Compiled[], operators: Operator[]): Read {
  return (span, index) => {
    let result = first!.read(span, index);
    for (let step = 0; step < rest.length && !(result instanceof Failure); step++) {
      const operand = rest[step]!.read(span, index);
      result = operand instanceof Failure ? operand : calculate(result, operators[step]!, operand);
    }
    return result;
  };
}

function compilePath(path: PathNode, context: ConditionContext): Read {
  const { read, readKey } = PATHS[context].get(path.name) ?? refusePath(path, context);
  const [first, ...rest] = path.keys.map((key) => compileValue(key, context));
  if (!first) return read;
  if (!readKey) throw new ConditionError(path.at, `The path ${quote(path.name)} takes no key.`);

  const readFirst: Read<Result | undefined> = (span, index) => {
    const key = first.read(span, index);
    if (typeof key === 'string') return readKey(span, index, key);
    return key instanceof Failure ? key : new Failure(`The key of ${path.name} cannot be ${typeOf(key)}`);
  };
  return withKeys(readFirst, rest, null);
}

function refusePath({ name, at }: PathNode, context: ConditionContext): never {
  const known = [...PATHS[context].keys()];
  const owner = /^(?:span|spanevent|resource|scope|instrumentation_scope)\./.exec(name)?.[0];
  const prefix = known.some((path) => owner && path.startsWith(owner)) ? owner! : `${context}.`;
  const fields = known.flatMap((path) => (path.startsWith(prefix) ? path.slice(prefix.length) : []));
  const advice = `A ${prefix.slice(0, -1).replace('instrumentation_', '')} has ${fields.sort().join(', ')}.`;
  throw new ConditionError(
    at,
    `The path ${quote(name.slice(0, 64))} is not known in a ${context} condition. ${advice}`,
  );
}

/** `whenAbsent` is the result if a map on the way lacks its key. */
function withKeys(read: Read<Result | undefined>, keys: Compiled[], whenAbsent: Result): Read {
  return (span, index) => {
    let result = read(span, index);
    for (const { read: readKey } of keys) {
      if (result === undefined || result instanceof Failure) break;
      const key = readKey(span, index);
      result = key instanceof Failure ? key : memberOf(result, key);
    }
    return result === undefined ? whenAbsent : result;
  };
}

function memberOf(owner: Value, key: Value): Result | undefined {
  if (owner instanceof Map && typeof key === 'string') return owner.get(key);
  if (!Array.isArray(owner) || typeof key !== 'bigint') {
    return new Failure(`The key of ${typeOf(owner)} cannot be ${typeOf(key)}`);
  }
  return key >= 0n && key < owner.length ? owner[Number(key)] : new Failure('An index is outside its list');
}

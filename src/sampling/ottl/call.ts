// Compiles the call of a converter: finds it, and matches the arguments to its parameters.
import { quote } from '../../errors.js';
import { andThen, type Compiled, isLiteral, settle } from './compiled.js';
import { type Converter, converter, type Parameter } from './converters/converter.js';
import { TEXT_CONVERTERS } from './converters/text.js';
import { TIME_CONVERTERS } from './converters/time.js';
import { TYPE_CONVERTERS } from './converters/types.js';
import { ConditionError, Failure } from './errors.js';
import type { Read } from './paths.js';
import type { CallNode, Node } from './syntax.js';

export const CONVERTERS: ReadonlyMap<string, Converter> = new Map(
  Object.entries({
    IsRootSpan: { ...converter({}, (_, span) => span.parentSpanId === ''), varies: true },
    ...TEXT_CONVERTERS,
    ...TIME_CONVERTERS,
    ...TYPE_CONVERTERS,
  }),
);

export function compileCall(call: CallNode, compileValue: (node: Node) => Compiled): Compiled {
  const found = CONVERTERS.get(call.name) ?? refuseUnknown(call);
  const nodes = argumentsOf(call, found);
  const args = Object.entries(found.parameters).map(([name, parameter]) => {
    const node = nodes.get(name)!;
    const given =
      found.stopsAtValue && node.type === 'list' ? firstValueOf(node.items.map(compileValue)) : compileValue(node);
    return { name, ...compileArgument(given, parameter, `The ${name} of ${call.name}`, node.at) };
  });

  const read: Read = (span, index) => {
    const taken: Record<string, unknown> = {};
    for (const { name, read } of args) {
      const value = read(span, index);
      if (value instanceof Failure) return value;
      taken[name] = value;
    }
    const result = found.run(taken, span);
    return result instanceof Failure ? new Failure(`${call.name} ${result.reason}`) : result;
  };
  return found.varies ? { read } : settle(read, args);
}

/** As a list of one item, or of none. */
function firstValueOf(items: Compiled[]): Compiled {
  const read: Read = (span, index) => {
    for (const item of items) {
      const result = item.read(span, index);
      if (result !== null) return result instanceof Failure ? result : [result];
    }
    return [];
  };
  return settle(read, items);
}

function refuseUnknown({ name, at }: CallNode): never {
  const like = [...CONVERTERS.keys()].find((known) => known.toLowerCase() === name.toLowerCase());
  const advice = like ? `Write ${like}.` : `Use ${[...CONVERTERS.keys()].sort().join(', ')}.`;
  throw new ConditionError(at, `The converter ${quote(name.slice(0, 64))} is not supported. ${advice}`);
}

/** By the name of their parameter, with a literal for each that may be left out and was. */
function argumentsOf({ name: callee, args, at }: CallNode, { parameters }: Converter): Map<string, Node> {
  const names = Object.keys(parameters);
  const misuse = (place: number, problem: string): ConditionError =>
    new ConditionError(place, `${callee}(${names.join(', ')}) ${problem}.`);

  const nodes = new Map<string, Node>();
  for (const [index, { at, name: given, value }] of args.entries()) {
    if (given === undefined && args[index - 1]?.name) throw misuse(at, 'has an unnamed argument after a named one');
    const name = given ?? names[index];
    if (name === undefined) throw misuse(at, 'has too many arguments');
    if (!names.includes(name)) throw misuse(at, `has no parameter ${quote(name.slice(0, 64))}`);
    if (nodes.has(name)) throw misuse(at, `has its ${name} twice`);
    nodes.set(name, value);
  }
  for (const [name, { fallback }] of Object.entries(parameters)) {
    if (nodes.has(name)) continue;
    if (fallback === undefined) throw misuse(at, `lacks its ${name}`);
    nodes.set(name, { type: 'literal', at, value: fallback });
  }
  return nodes;
}

function compileArgument(given: Compiled, parameter: Parameter<unknown>, title: string, at: number): Compiled<unknown> {
  const read = andThen(given.read, (value) => {
    const taken = parameter(value, given.fixed !== undefined);
    return taken instanceof Failure ? new Failure(`${title} ${taken.reason}`) : taken;
  });
  const argument = settle(read, [given]);
  const outcome = argument.fixed?.outcome;
  if (outcome instanceof Failure && isLiteral(given)) throw new ConditionError(at, `${outcome.reason}.`);
  return argument;
}

import { describe, expect, it } from 'vitest';
import { compileCondition, ConditionError, type Failure } from '../../../src/sampling/ottl/condition.js';
import { MAX_CONDITION_DEPTH, MAX_CONDITION_LENGTH } from '../../../src/sampling/ottl/parser.js';
import { skipWithoutCollector } from '../../support/collector.js';
import { type Example, EXAMPLES, EXAMPLES_OF_OTLP } from './examples.js';
import { type Answer, answerOf, answersOfCollector, detailsOf, pairs, SPAN } from './support.js';

const ALL = [...EXAMPLES, ...EXAMPLES_OF_OTLP];
const wrongAmong = (examples: Example[], answers: Answer[]) =>
  examples.flatMap(({ condition, answer }, at) => (answers[at] === answer ? [] : `${answers[at]}: ${condition}`));

describe('a condition', () => {
  it('gives each example its answer', () => {
    const answers = ALL.map((example) => answerOf(example));
    expect(wrongAmong(ALL, answers)).toEqual([]);
  });

  it("gives the same answers for a payload in Sentry's format", () => {
    const answers = EXAMPLES.map((example) => answerOf(example, 0, 'sentry'));
    expect(wrongAmong(EXAMPLES, answers)).toEqual([]);
  });

  it("has examples whose answers are the Collector's", async (context) => {
    skipWithoutCollector(context);
    expect(wrongAmong(ALL, await answersOfCollector(ALL))).toEqual([]);
  });

  it('is asked about each event', () => {
    const span = detailsOf({ ...SPAN, events: [{ name: 'retry' }, { name: 'exception' }] });
    const condition = compileCondition('name == "exception" and event_index == 1', 'spanevent');
    expect([condition(span, 0), condition(span, 1)]).toEqual([false, true]);
  });

  it.each([
    ['attributes["none"] + 1 > 5', '"+" cannot take nil and an integer'],
    ['HasPrefix(attributes["int"], "x")', 'The target of HasPrefix cannot be an integer'],
    ['Int(attributes["text"]) > 5', 'The target of Int is not an integer of 64 bits'],
    ['Substring(name, 0, 99) == ""', 'Substring reaches outside its target'],
  ])("says why %s fails, without the span's text", (text, reason) => {
    expect((compileCondition(text, 'span')(detailsOf()) as Failure).reason).toBe(reason);
  });
});

describe('compileCondition', () => {
  it.each([
    ['duration > 5', /^At character 1: The path "duration" is not known in a span condition\. A span has attributes, /],
    ['true and resource.name == ""', /^At character 10: The path "resource.name" .* A resource has attributes, /],
    ['spanevent.name == ""', /The path "spanevent.name" is not known in a span condition/],
    ['constructor == nil', /The path "constructor" is not known/],
    ['not Murmur3Hash(name) == ""', /^At character 5: The converter "Murmur3Hash" is not supported\. Use Bool, /],
    ['isMatch(name, "a")', /Write IsMatch\.$/],
    ['kind == SERVER', /^At character 9: The enum "SERVER" is not known\. Use SPAN_KIND_UNSPECIFIED, /],
    ['name[0] == ""', /The path "name" takes no key/],
    ['', /^At character 1: Expected a value, but the condition ends\.$/],
    ['name = "a"', /^At character 6: .* To compare, write "=="/],
    ['true && false', /Write "and"/],
    ["name == 'a'", /^At character 9: A string needs double quotes/],
    ['name == “a”', /curly quote/],
    ['name == "a', /no closing quote/],
    ['(true', /Expected "\)", but the condition ends/],
    ['1 < 2 < 3', /^At character 7: Expected an operator or the end/],
    ['attributes["yes"]', /Expected a condition, but found a value/],
    ['(1 < 2) == true', /Expected a value, but found a condition/],
    ['name + "a" == ""', /^At character 8: Arithmetic takes only/],
    ['IsMatch(name, "\\d")', /^At character 16: A backslash cannot stand before "d"/],
    ['IsMatch(name, "(?=a)")', /^At character 15: The pattern of IsMatch is not a pattern in RE2's syntax/],
    ['IsMatch(name)', /IsMatch\(target, pattern\) lacks its pattern/],
    ['IsRootSpan(1)', /IsRootSpan\(\) has too many arguments/],
    ['IsMatch(name, regex = "a")', /has no parameter "regex"/],
    ['HasPrefix(name, 5)', /The prefix of HasPrefix cannot be an integer/],
    ['span_id == SpanID(0x01)', /must be 8 bytes/],
    ['IsInCIDR(name, ["10.0.0.0/33"])', /must be ranges such as/],
    ['flags == 9223372036854775808', /does not fit in 64 bits/],
    ['span_id == 0x123', /even number of hex digits/],
  ])('refuses %s, with the cause and its place', (text, message) => {
    expect(() => compileCondition(text, 'span')).toThrow(ConditionError);
    expect(() => compileCondition(text, 'span')).toThrow(message);
  });

  it('takes a condition up to its limits, and refuses one past them', () => {
    const nested = (depth: number) => `${'('.repeat(depth)}true${')'.repeat(depth)}`;
    const longest = `flags${'+flags'.repeat(2700)} > 0`.padEnd(MAX_CONDITION_LENGTH);
    expect([nested(MAX_CONDITION_DEPTH), longest].map((condition) => answerOf({ condition }))).toEqual([true, true]);
    expect(() => compileCondition(nested(MAX_CONDITION_DEPTH + 1), 'span')).toThrow('nested more than 32 deep');
    expect(() => compileCondition(`${longest} `, 'span')).toThrow('at most 16384 characters');
  });

  it.each([
    `${'Hex('.repeat(31)}name${')'.repeat(31)} == ""`,
    `${'String(['.repeat(15)}attributes["quotes"]${'])'.repeat(15)} == ""`,
    'Concat(Split(attributes["quotes"], ""), attributes["quotes"]) == ""',
    'ParseJSON(attributes["brackets"]) == nil',
    'IsMatch(name, attributes["pattern"])',
  ])('fails where a span would make it do too much: %s', (condition) => {
    const brackets = '['.repeat(50_000) + ']'.repeat(50_000);
    const attributes = pairs({ quotes: '"'.repeat(50_000), brackets, pattern: '.{999}'.repeat(9) });
    expect(answerOf({ condition, span: { ...SPAN, attributes } })).toBe('fails');
  });
});

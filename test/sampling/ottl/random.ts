// Draws conditions that the Collector's grammar allows, and spans to ask them about.
import fc from 'fast-check';
import { pairs, type Query, SPAN } from './support.js';

const TEXTS = ['', 'a', 'ab', 'GET /a', ' b ', 'żó', '🐢', '7', '-3', '+08', '2.5', '1e3', 'true', 'F', '1.5s', '<&>'];
const MORE_TEXTS = ['10.0.0.1', '::1', 'NaN', '[1,"a"]', '{"a":{"b":2}}', '0x1f', '9223372036854775808', 'a,b,,c'];
const INTEGERS = [0n, 1n, 2n, 3n, 7n, -1n, 16n, 1000n, 2n ** 53n + 1n, 2n ** 63n - 1n];
const KEYS = ['a', 'b', 'c'];

const oneOf = fc.constantFrom;
const listOf = <Item>(item: fc.Arbitrary<Item>) => fc.array(item, { maxLength: 3 });

const scalar = fc.oneof(
  oneOf(...TEXTS, ...MORE_TEXTS),
  oneOf(...INTEGERS),
  oneOf(0, 1, -2.5, 7, 0.1, 2 ** 53, 1e21, 1e-7, NaN, Infinity),
  oneOf(true, false, null, Buffer.from('ab')),
);
const mapOf = (value: fc.Arbitrary<unknown>) => fc.dictionary(oneOf(...KEYS), value, { minKeys: 2, maxKeys: 3 });
const attributes = mapOf(fc.oneof({ weight: 4, arbitrary: scalar }, listOf(scalar), mapOf(scalar))).map(pairs);
const time = oneOf(0n, 1n, 999_999n, 1_000_000_000n, 90_000_000_001n).map((ns) => `${1_790_000_000n * 10n ** 9n + ns}`);

const span = fc
  .record({
    name: oneOf(...TEXTS),
    kind: fc.nat(6),
    parentSpanId: oneOf('', SPAN.parentSpanId),
    traceState: oneOf('', 'a=1', 'b=ab, a=7', 'a=1,=', 'A=1'),
    startTimeUnixNano: time,
    endTimeUnixNano: time,
    status: fc.record({ code: fc.nat(2), message: oneOf(...TEXTS) }),
    attributes,
    events: fc.record({ name: oneOf(...TEXTS), timeUnixNano: time, attributes }).map((event) => [event]),
  })
  .map((fields) => ({ ...SPAN, ...fields }));

type Text = fc.Arbitrary<string>;

/** Fills a template's gaps with what each arbitrary draws. */
const form = (fixed: TemplateStringsArray, ...gaps: Text[]): Text =>
  fc.tuple(...gaps).map((drawn) => String.raw(fixed, ...drawn));
const words = (text: string): Text => oneOf(...text.split(' '));
const quoted = (...texts: string[]): Text => oneOf(...texts.map((text) => JSON.stringify(text)));

const attribute = form`${oneOf('', 'span.')}attributes[${quoted(...KEYS)}]${oneOf('', '', '', '', '', '[0]', '["a"]')}`;
const comparator = words('== != < <= > >=');
const pattern = quoted('a', '^\\d+$', '(?i)^get', '\\pL$', '^$', '[.e]', '\\[');

const { condition } = fc.letrec<Record<string, string>>((tie) => {
  const kind = (leaf: Text, ...rest: Text[]): Text =>
    fc.oneof({ maxDepth: 3, depthIdentifier: 'value' }, leaf, leaf, fc.oneof(...rest));
  const [text, number, moment, duration, list, any] = ['text', 'number', 'moment', 'duration', 'list', 'any'].map(
    (name) => tie(name),
  ) as [Text, Text, Text, Text, Text, Text];
  // The Collector does not start if a literal cannot be converted, so a converter that may refuse one gets none.
  const unknown = fc.oneof(attribute, form`Coalesce([${attribute}, ${any}])`);
  const test = fc.oneof(
    ...[text, number, number, moment, duration, list, any].map((side) => form`${side} ${comparator} ${side}`),
    form`${attribute} ${comparator} ${any}`,
    form`${words('IsBool IsDouble IsInt IsString IsList IsMap IsEmpty Bool')}(${unknown})`,
    form`IsMatch(${any}, ${pattern})`,
    form`${words('HasPrefix HasSuffix')}(${text}, ${text})`,
    form`ContainsValue(${list}, ${any})`,
    form`IsInCIDR(${text}, [${quoted('10.0.0.0/8', '::/0', '::1/128')}])`,
    words('true false'),
  );
  const inner = tie('condition');
  return {
    text: kind(
      fc.oneof(quoted(...TEXTS), words('name span.status.message span.kind.string span.trace_state["a"]'), attribute),
      form`${words('ToLowerCase ToUpperCase Trim MD5')}(${text})`,
      form`${words('TrimPrefix TrimSuffix')}(${text}, ${text})`,
      form`${words('String Hex')}(${unknown})`,
      form`String(${fc.oneof(number, moment, duration, list)})`,
      form`Concat([${any}, ${any}], ${text})`,
      form`Split(${text}, ${text})[${words('0 1')}]`,
      form`Substring(${text}, ${words('0 1 2')}, ${words('0 1 2')}, true)`,
    ),
    number: kind(
      fc.oneof(oneOf(...INTEGERS.map(String)), words('0.0 2.5 7. -0.1 span.kind span.end_time_unix_nano'), attribute),
      form`${number} ${words('+ - * /')} ${number}`,
      form`(${number} ${words('+ - * /')} ${number})`,
      form`-(${number})`,
      form`${words('Int Double Len')}(${unknown})`,
      form`${words('Len FNV')}(${text})`,
      form`Index(${fc.oneof(text, list)}, ${any})`,
      form`ParseInt(${text}, ${words('0 2 10 16')})`,
      form`${words('Nanoseconds Microseconds Milliseconds Seconds Minutes Hours')}(${duration})`,
      form`${words('UnixNano UnixMilli UnixSeconds Year Day Weekday Hour Second Nanosecond')}(${moment})`,
    ),
    moment: kind(
      words('span.start_time span.end_time'),
      form`(${moment} ${words('+ -')} ${duration})`,
      form`TruncateTime(${moment}, ${duration})`,
    ),
    duration: kind(
      form`Duration(${quoted('0', '1ns', '1ms', '-1.5s', '1m30s', '7h', '2562047h')})`,
      form`(${moment} - ${moment})`,
      form`(${duration} ${words('+ -')} ${duration})`,
      form`Duration(${text})`,
    ),
    list: kind(
      fc.oneof(attribute, words('[] ["a",1] [7.0,nil]')),
      // The Collector cannot take a list that is written out and holds a span's list or map.
      listOf(fc.oneof(form`String(${any})`, form`(${number} + 0)`)).map((items) => `[${items.join()}]`),
      form`${words('Keys Values')}(${words('attributes span.attributes')})`,
      form`ParseJSON(${text})`,
    ),
    any: kind(fc.oneof(attribute, words('nil true false 0x6162 STATUS_CODE_OK {"a":1}')), text, number, list),
    condition: fc.oneof(
      { maxDepth: 2 },
      { weight: 3, arbitrary: test },
      form`not (${inner})`,
      form`${inner} ${words('and or')} ${inner}`,
    ),
  };
});

export const query: fc.Arbitrary<Required<Query>> = fc.record({
  condition: condition!,
  context: oneOf('span', 'span', 'spanevent'),
  span,
});

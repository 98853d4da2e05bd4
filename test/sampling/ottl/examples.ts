// Conditions about the span in support.ts, by their answer. A test holds each against a real Collector.
import { type Answer, type Query, SPAN } from './support.js';

const TRUE = String.raw`
name == "GET /api/żółw" and span.name == name
kind == SPAN_KIND_SERVER and kind == 2 and kind.string == "Server" and kind.deprecated_string == "SPAN_KIND_SERVER"
status.code == STATUS_CODE_ERROR and span.status.message == "timed out" and status != nil
span_id == SpanID(0xb2b2b2b2b2b2b2b2) and span_id == SpanID("B2B2b2b2b2b2b2b2") and span_id != 0xb2b2b2b2b2b2b2b2
parent_span_id.string == "a1a1a1a1a1a1a1a1" and not IsRootSpan() and trace_id == TraceID(trace_id.string)
trace_state == "acme=1, ot=th:8" and trace_state["ot"] == "th:8" and trace_state["other"] == ""
flags == 257 and dropped_attributes_count == 1 and dropped_events_count == 2 and dropped_links_count == 3
Len(events) == 1 and Len(span.links) == 1 and IsList(events) and Len(attributes["map"]) == 3
resource.attributes["cores"] == 8 and resource.schema_url == "resource-schema" and Len(resource.attributes) == 2
scope.name == "pg" and instrumentation_scope.version == "2.1" and scope.attributes["audit"] == true
scope.schema_url == "scope-schema" and scope.dropped_attributes_count == 0 and resource.dropped_attributes_count == 0
cache["x"] == nil and Len(span.cache) == 0
attributes["none"] == nil and attributes["empty"] == nil and attributes["none"]["deeper"] == nil and nil <= nil
attributes["map"]["inner"]["list"][0] == true and attributes["map"]["none"] == nil and attributes["list"][kind - 1] == 1
attributes[Concat(["te", "xt"], "")] == "abc"
attributes["wide"] != 9007199254740992 and attributes["wide"] == 9007199254740992.0
attributes["int"] == 7.0 and attributes["whole"] == 5 and attributes["double"] > 2 and attributes["digits"] != 503
attributes["list"] == ["a", 1] and attributes["list"] != ["a", 1.0] and {"a": 1, "b": [2],} == {"b": [2] "a": 1}
attributes["nan"] != attributes["nan"] and true > false and "b" > "aa" and "\uffff" < "🐢" and 0x01 < 0x0100
"\x41\101\u0041\U00000041\"\\\t" == "AAAA\x22\x5c\x09" and "\xe9" == "é"
1 + 2 * 3 == 7 and (1 + 2) * 3 == 9 and 7 / 2 == 3 and -7 / 2 == -3 and 7 / 2.0 == 3.5 and 8 - 2 - 1 == 5
1 - -1 == 2 and -(1 + attributes["int"]) == -8 and +.5 == 0.5 and 1.e2 == 100 and 010 == 8
9223372036854775807 + 1 < 0
true or false and false
not false and not name == "x" and not (true and false)
attributes["none"] + 1 == 2 or true
true or attributes["none"] + 1 == 2
((IsRootSpan())) == false and ((1 < 2))
end_time - start_time == Duration("1.500000002s") and end_time_unix_nano - start_time_unix_nano == 1500000002
start_time + Duration("1s") < end_time and Duration("2s") + start_time > end_time and end_time - Duration("2s") < start_time
Duration("1m30s") - Duration("-.5m") == Duration("2m") and Duration("0") == Duration("0µs")
Milliseconds(end_time - start_time) == 1500 and Seconds(Duration("1500ms")) == 1.5 and Hours(Duration("90m")) == 1.5
Microseconds(Duration("-1999ns")) == -1 and Nanoseconds(Duration("1us")) == 1000 and Minutes(Duration("30s")) == 0.5
UnixNano(start_time) == start_time_unix_nano and UnixMilli(end_time) == 1790000001500 and UnixSeconds(Unix(-1, 5)) == -1
Year(start_time) == 2026 and Month(start_time) == 9 and Day(start_time) == 21 and Weekday(start_time) == 1
Hour(start_time) == 14 and Minute(start_time) == 13 and Second(end_time) == 21 and Nanosecond(end_time) == 500000003
TruncateTime(start_time, Duration("168h")) == Unix(1789948800) and UnixMicro(Unix(1)) == 1000000 and Now() > Unix(1)
IsMatch(name, "(?i)^get ") and IsMatch(attributes["int"], "^\\d$") and not IsMatch(attributes["none"], "")
IsMatch(pattern = "b", target = attributes["text"]) and IsMatch("xabcx", attributes["text"])
ExtractPatterns(name, "^(?P<verb>\\w+) (?P<none>x)?") == {"verb": "GET", "none": ""} and Len(ExtractPatterns("", "(?P<a>a)")) == 0
HasPrefix(name, "GET") and HasSuffix(name, "w") and TrimPrefix("aab", "a") == "ab" and TrimSuffix("abb", "b") == "ab"
Trim("  a ") == "a" and Trim("xyaxy", "yx") == "a" and Trim("xx", "x") == ""
ToUpperCase("żaß") == "ŻAß" and ToLowerCase("ΑΣ İ") == "ασ i" and ConvertCase("Ab", "upper") == "AB"
Len(name) == 16 and Substring(name, 9, 2) == "ż" and Substring(name, 8, 2, true) == "/" and Index(name, "w") == 15
Split(name, "/")[1] == "api" and Len(Split("żó", "")) == 2 and Len(Split("", ",")) == 1
Concat([1, 2.5, true, nil, 0x0a, "x"], "-") == "1-2.5-true-<nil>-0a-x" and Concat(attributes["list"], "") == "a1"
Concat(attributes["none"], "-") == ""
String(attributes["map"]) == "{\"id\":7,\"inner\":{\"list\":[true]},\"z\":\"x\\u003cy\"}"
String(attributes["whole"]) == "5" and String(1.0e21) == "1e+21" and String(nil) == nil and String(0.0000001) == "1e-07"
String(start_time) == "\"2026-09-21T14:13:20.000000001Z\"" and String(Duration("1s")) == "1000000000"
Int("+503") == 503 and Int(-2.9) == -2 and Int(true) == 1 and Int(attributes["none"]) == nil
Double("1e3") == 1000 and Double("-Inf") < 0 and Double(false) == 0 and Bool("T") and not Bool(0) and Log(1) == 0
Double("1_000.5") == 1000.5 and Double("-0x1.8p1") == -3
ParseInt("-ff", 16) == -255 and ParseInt("0x_1f", 0) == 31 and ParseInt("017", 0) == 15
IsInt(attributes["int"]) and IsDouble(attributes["whole"]) and not IsInt(attributes["whole"]) and IsBool(attributes["yes"])
IsString(name) and not IsString(attributes["none"]) and IsMap(attributes) and IsList(attributes["list"])
IsEmpty("") and IsEmpty(0) and IsEmpty([]) and IsEmpty(attributes["none"]) and not IsEmpty(span_id)
ContainsValue([1, "a"], 1.0) and Index(attributes["list"], 1) == 1 and Coalesce([attributes["none"], name]) == name
Keys(attributes["map"]) == ["z", "id", "inner"] and Values(attributes["map"])[1] == 7
ParseJSON(attributes["json"])["l"][1] == "x" and IsDouble(ParseJSON(attributes["json"])["n"])
IsInCIDR(attributes["ip"], ["::1/128", "10.9.9.9/8"]) and IsInCIDR("::ffff:10.0.0.1", ["10.0.0.0/8"])
Hex(1) == "0000000000000001" and Hex("a") == "61" and Hex(nil) == "" and FNV("abc") == -1792535898324117685
MD5("") == "d41d8cd98f00b204e9800998ecf8427e" and HasPrefix(SHA1(""), "da39") and HasPrefix(SHA256(""), "e3b0")
HasPrefix(SHA512(""), "cf83")
`;

const FALSE = String.raw`
attributes["digits"] >= 400 or attributes["none"] < 1 or attributes["none"] == false or nil < nil
end_time - start_time > 1000 or kind == "SPAN_KIND_SERVER" or span_id == "b2b2b2b2b2b2b2b2"
attributes["list"] <= ["a", 1] or span_id >= span_id or attributes["nan"] >= 0
attributes["none"] + 1 == 2 and false
name == "x" and attributes["none"] + 1 == 2
IsInCIDR(name, ["0.0.0.0/0"]) or IsInCIDR("::1", ["0.0.0.0/0"]) or IsInCIDR(attributes["ip"], ["::/0"])
`;

const FAILS = String.raw`
attributes["none"] + 1 == 2
attributes["none"] + 1 == 2 or name != ""
not (attributes["text"] * 2 == 1)
1 / 0 == 1
1.0 / 0 == 1
start_time + end_time > start_time
Duration("1s") * 2 > Duration("1s")
-Duration("1s") < Duration("1s")
Duration("5") > Duration("1s")
attributes["list"][2] == nil
attributes["list"][-1] == nil
attributes["list"]["a"] == nil
attributes["text"][0] == nil
attributes["empty"]["a"] == nil
attributes[1] == nil
ParseJSON(attributes["json"])["none"] == nil
ParseJSON(attributes["digits"]) == nil
HasPrefix(attributes["none"], "x")
Int(attributes["text"]) == nil
Double(attributes["text"]) == nil
Bool(attributes["text"])
String(attributes["nan"]) == "NaN"
Len(attributes["none"]) == 0
Len(name)
Substring(name, 0, 99) == ""
SpanID(name) == span_id
IsMatch(name, Concat([name, "("], ""))
Log(0) < 0
`;

const TRUE_OF_EVENT = String.raw`
name == "exception" and spanevent.name == name and span.kind == SPAN_KIND_SERVER
attributes["exception.type"] == "Timeout" and attributes["text"] == nil and span.attributes["text"] == "abc"
time - span.start_time == Duration("250ms") and spanevent.time_unix_nano == 1790000000250000001
dropped_attributes_count == 4 and resource.attributes["service.name"] == "cart" and scope.name == "pg"
`;

export type Example = Query & { answer: Answer };

const linesOf = (text: string, more: Omit<Example, 'condition'>): Example[] =>
  text
    .trim()
    .split('\n')
    .map((condition) => ({ condition, ...more }));

const about = (fields: object, condition: string): Example => ({
  condition,
  span: { ...SPAN, ...fields },
  answer: true,
});

export const EXAMPLES: Example[] = [
  ...linesOf(TRUE, { answer: true }),
  ...linesOf(FALSE, { answer: false }),
  ...linesOf(FAILS, { answer: 'fails' }),
  ...linesOf(TRUE_OF_EVENT, { answer: true, context: 'spanevent' }),
  about({ parentSpanId: '' }, 'IsRootSpan() and parent_span_id.string == "0000000000000000"'),
  about({ startTimeUnixNano: '0' }, 'start_time == Unix(0) and end_time - start_time > Duration("8760h")'),
  ...['a=1,B=2', 'a=1,a=2', 'a=1,b', 'a=1, ,b=2', 'a=1,b=', 'a =1'].map((traceState) =>
    about({ traceState }, `trace_state["a"] == nil and trace_state == "${traceState}"`),
  ),
  about({ traceState: ',a= 1\t,,7x@b=2' }, 'trace_state["a"] == " 1" and trace_state["7x@b"] == "2"'),
];

/** A payload in Sentry's format has bytes as text, and no kinds but OTLP's six. */
export const EXAMPLES_OF_OTLP: Example[] = [
  about(
    {},
    'attributes["bytes"] == 0x0102 and Len(attributes["bytes"]) == 2 and String(attributes["bytes"]) == "0102"',
  ),
  about({ kind: 9 }, 'kind == 9 and kind.string == "" and kind.deprecated_string == ""'),
  about({ attributes: [...SPAN.attributes, { key: 'int', value: { intValue: 8 } }] }, 'attributes["int"] == 7'),
];

const MAX_MEMBERS = 32;
const KEY = /^(?:[a-z][-a-z\d_*/]{0,255}|[a-z\d][-a-z\d_*/]{0,240}@[a-z][-a-z\d_*/]{0,13})$/;
/** Printable ASCII without "," and "=". */
const VALUE = /^[ -+\--<>-~]{1,256}$/;

/** The members of a W3C `tracestate`. Gives nothing if any is malformed or repeated, or if there are too many. */
export function parseTraceState(text: string): Map<string, string> | undefined {
  const members = new Map<string, string>();
  for (const member of text.split(',')) {
    if (member === '') continue;
    const equals = member.indexOf('=');
    let [start, end] = [0, member.length];
    while (isBlank(member[start])) start++;
    while (isBlank(member[end - 1])) end--;
    const [key, value] = [member.slice(start, equals), member.slice(equals + 1, end)];
    if (equals < 0 || !KEY.test(key) || !VALUE.test(value) || members.has(key)) return undefined;
    if (members.set(key, value).size > MAX_MEMBERS) return undefined;
  }
  return members;
}

function isBlank(character: string | undefined): boolean {
  return character === ' ' || character === '\t';
}

// Redis runs a script's whole text on every call, so it makes each function anew, and a box for each variable that one
// refers to. This takes out the functions that a script does not use, and writes constants where they are used.

const TEXT = /'(?:[^'\\\n]|\\.)*'/.source;
const LITERAL = new RegExp(`${TEXT}|\\d[\\d *]*`, 'g');
const CONSTANTS = new RegExp(`^ *local ([A-Z_, ]+) = ((?:(?:${LITERAL.source})(?:, )?)+)\n`, 'gm');

export function slimLua(source) {
  const code = source.replace(new RegExp(`(${TEXT})|--.*`, 'g'), '$1').replace(/\s+\n/g, '\n');
  return withoutUnusedFunctions(withConstantsInPlace(code));
}

function withConstantsInPlace(code) {
  const constants = new Map();
  const rest = code.replace(CONSTANTS, (_, names, list) => {
    const values = list.match(LITERAL).map((value) => (value.includes(' * ') ? `(${value})` : value));
    for (const [index, name] of names.split(', ').entries()) {
      if ((constants.get(name) ?? values[index]) !== values[index]) throw new Error(`${name} has two values in Lua.`);
      constants.set(name, values[index]);
    }
    return '';
  });
  return rest.replace(new RegExp(`${TEXT}|\\w+`, 'g'), (word) => constants.get(word) ?? word);
}

function withoutUnusedFunctions(code) {
  const names = code.match(/(?<=local function )\w+/g) ?? [];
  const unused = names.filter((name) => !new RegExp(`(?<!local function )\\b${name}\\b`).test(code));
  if (unused.length === 0) return code;
  const definitions = new RegExp(`^( *)local function (?:${unused.join('|')})\\(.*?^\\1end\n`, 'gms');
  return withoutUnusedFunctions(code.replace(definitions, ''));
}

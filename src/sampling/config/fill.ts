// Fills the variables into a sampler's settings, and notes text that may not mean what its writer thinks.
import { quote } from '../../errors.js';
import { isMap, type Notice, type Path, SettingError } from './fields.js';
import type { Variables } from './variables.js';

/** Here a variable gives its text, even if that looks like a number or a list. */
const TEXTS = ['name', 'type', 'key', 'hash_salt', 'policy'];
const LISTS_OF_TEXTS = ['values', 'status_codes', 'policy_order', 'span', 'spanevent'];
/** Far more than policies can nest. An alias can make a value hold itself. */
const MAX_DEPTH = 64;

export function fillSettings(root: unknown, rootPath: Path, variables: Variables): [settings: unknown, Notice[]] {
  const notices: Notice[] = [];

  /** What came from a variable is not searched for more of them. */
  function fill(given: unknown, path: Path, isFromVariable: boolean): unknown {
    if (path.length > rootPath.length + MAX_DEPTH) {
      throw new SettingError(path.slice(0, rootPath.length + 2), 'is nested too deep, or holds itself.');
    }
    const isFilled = typeof given === 'string' && !isFromVariable;
    const value = isFilled ? variables[isText(path) ? 'fillText' : 'fillValue'](given, path) : given;
    const within = (inner: unknown, step: string | number): unknown =>
      fill(inner, [...path, step], isFromVariable || isFilled);

    if (Array.isArray(value)) return value.map(within);
    if (isMap(value)) return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, within(inner, key)]));
    const doubt = typeof value === 'string' && doubtAbout(value, path);
    if (doubt) notices.push([path, doubt]);
    return value;
  }

  return [fill(root, rootPath, false), notices];
}

function isText(path: Path): boolean {
  const step = path.at(-1);
  return typeof step === 'number' ? LISTS_OF_TEXTS.includes(String(path.at(-2))) : TEXTS.includes(step!);
}

function doubtAbout(text: string, path: Path): string | undefined {
  if (/\{\{[- ]{0,2}[.$]/.test(text)) return 'This looks like part of a template, but is taken as it stands.';
  if (path.at(-1) !== 'values' || !text.includes(',') || !/[\s[{]/.test(text)) return undefined;
  return `This text is cut at each comma, as a Collector does: ${text.split(',').map(quote).join(', ')}.`;
}

import { expect, it } from 'vitest';
import { slimLua } from '../../scripts/slim-lua.mjs';

const lines = (...all: string[]) => `${all.join('\n')}\n`;

it('writes constants in place, but not inside text or longer names', () => {
  const source = lines("local ALL, SIZE = 'a, b', 4 * 1024", "return { ALL, 1 / SIZE, 'ALL', SIZE_OF_ALL }");
  expect(slimLua(source)).toBe(lines("return { 'a, b', 1 / (4 * 1024), 'ALL', SIZE_OF_ALL }"));
});

it('leaves a name in capitals that is worked out', () => {
  const source = lines("local YOUNG, LIMIT = base .. 'young', 2", 'local MOST = 2 ^ 31', 'return YOUNG, LIMIT, MOST');
  expect(slimLua(source)).toBe(source);
});

it('refuses a constant with two values', () => {
  expect(() => slimLua(lines('local SIZE = 1', 'local SIZE = 2'))).toThrow('SIZE has two values');
});

it('drops comments, and keeps dashes in text', () => {
  expect(slimLua(lines("local a = '--' -- it's a comment", '-- return 1', 'return a'))).toBe(
    lines("local a = '--'", 'return a'),
  );
});

it('drops functions that only unused ones call, also inside a block', () => {
  const used = ['local function used()', '  return 1', 'end'];
  const source = lines(
    ...['local function inner()', '  if true then', '  end', 'end'],
    ...['local function outer()', '  return inner() -- used()', 'end'],
    ...used,
    ...['do', '  local function nested()', '    return 2', '  end', 'end', 'return used()'],
  );
  expect(slimLua(source)).toBe(lines(...used, 'do', 'end', 'return used()'));
});

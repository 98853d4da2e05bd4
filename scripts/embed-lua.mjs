// Turns lua/*.lua into a TypeScript module, so that the scripts survive a bundler.
// A line `--- @include "name"` stands for lua/lib/name.lua, once per script. An indented one is inside a block, so
// what it brings is unknown again after that block.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { slimLua } from './slim-lua.mjs';

const luaDir = new URL('../lua/', import.meta.url);
const target = new URL('../src/store/lua.generated.ts', import.meta.url);

function expand(path, included) {
  const source = readFileSync(new URL(path, luaDir), 'utf8').replaceAll('\r\n', '\n');
  return source.replace(/(?:^( *)--- @include "[\w/-]+"\n)+/gm, (lines, indent) => {
    const known = indent ? new Set(included) : included;
    const include = ([, name]) => (known.has(name) ? '' : expand(`lib/${name}.lua`, known.add(name)));
    return Array.from(lines.matchAll(/"(.+)"/g), include)
      .join('')
      .replace(/^(?=.)/gm, indent);
  });
}

export function embedLua() {
  const scripts = readdirSync(luaDir)
    .filter((file) => file.endsWith('.lua'))
    .map((file) => [file.replace(/\.lua$/, ''), slimLua(expand(file, new Set()))]);
  const code = `// Generated from lua/ by scripts/embed-lua.mjs.\nexport const LUA = ${JSON.stringify(Object.fromEntries(scripts), null, 2)};\n`;
  if (!existsSync(target) || readFileSync(target, 'utf8') !== code) writeFileSync(target, code);
}

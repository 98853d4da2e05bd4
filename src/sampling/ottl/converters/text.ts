// Converters of text. Lengths and places count bytes of UTF-8, as in Go.
import { createHash } from 'node:crypto';
import { BlockList, isIP } from 'node:net';
import type { RE2JS } from 're2js';
import { join, toBytes, toHex, toText } from '../conversions.js';
import { Failure } from '../errors.js';
import { compilePattern, groupsIn, type Matcher, matcherOf } from '../patterns.js';
import { type Result, toInt64, type Value } from '../values.js';
import {
  boolean,
  type Converter,
  converter,
  type Converters,
  integer,
  list,
  optional,
  prepared,
  text,
} from './converter.js';

/** A pattern that comes from a span is compiled for each one, and its sender chooses it. */
const MAX_VARYING_PATTERN_LENGTH = 256;
const MAX_VARYING_PROGRAM_SIZE = 1000;
const UNUSABLE_PATTERN = new Failure('comes from the span, and is too large or not a pattern');

const pattern = prepared(text, (source, isFixed): RE2JS | Failure => {
  if (isFixed) return compilePattern(source);
  const compiled = source.length > MAX_VARYING_PATTERN_LENGTH ? UNUSABLE_PATTERN : compilePattern(source);
  return compiled instanceof Failure || compiled.programSize() > MAX_VARYING_PROGRAM_SIZE ? UNUSABLE_PATTERN : compiled;
});

const CASES = new Map([
  ['lower', toLowerCase],
  ['upper', toUpperCase],
]);
const letterCase = prepared(text, (name) => CASES.get(name) ?? new Failure('must be "lower" or "upper"'));

const ALL_OF_IPV4 = new BlockList();
ALL_OF_IPV4.addSubnet('0.0.0.0', 0);

const hash = (algorithm: string): Converter =>
  converter({ target: text }, ({ target }) => createHash(algorithm).update(target).digest('hex'));

export const TEXT_CONVERTERS: Converters = {
  IsMatch: converter(
    { target: toText, pattern: prepared(pattern, (compiled) => matcherOf([compiled])) },
    ({ target, pattern: matches }) => target !== null && matches(target),
  ),
  ExtractPatterns: converter({ target: text, pattern }, ({ target, pattern }) =>
    Object.keys(pattern.namedGroups()).length > 0 ? groupsIn(target, pattern) : new Failure('needs a named group'),
  ),
  HasPrefix: converter({ target: text, prefix: text }, ({ target, prefix }) => target.startsWith(prefix)),
  HasSuffix: converter({ target: text, suffix: text }, ({ target, suffix }) => target.endsWith(suffix)),
  TrimPrefix: converter({ target: text, prefix: text }, ({ target, prefix }) =>
    target.startsWith(prefix) ? target.slice(prefix.length) : target,
  ),
  TrimSuffix: converter({ target: text, suffix: text }, ({ target, suffix }) =>
    target.endsWith(suffix) ? target.slice(0, target.length - suffix.length) : target,
  ),
  Trim: converter({ target: text, replacement: optional(text, ' ') }, (args) => trim(args.target, args.replacement)),
  ToLowerCase: converter({ target: text }, ({ target }) => toLowerCase(target)),
  ToUpperCase: converter({ target: text }, ({ target }) => toUpperCase(target)),
  ConvertCase: converter({ target: text, to_case: letterCase }, ({ target, to_case: convert }) => convert(target)),
  Concat: converter({ vals: (value: Value) => list(value ?? [], false), delimiter: text }, ({ vals, delimiter }) =>
    join(vals, delimiter, (value) => toText(value) ?? '<nil>'),
  ),
  Split: converter({ target: text, delimiter: text }, ({ target, delimiter }) =>
    delimiter === '' ? Array.from(target) : target.split(delimiter),
  ),
  Substring: converter({ target: text, start: integer, length: integer, utf8_safe: optional(boolean, false) }, (args) =>
    substring(Buffer.from(args.target), Number(args.start), Number(args.length), args.utf8_safe),
  ),
  IsInCIDR: converter({ target: text, networks: prepared(list, toNetworks) }, (args) => args.networks(args.target)),
  Hex: converter({ target: toBytes }, ({ target }) => toHex(target)),
  FNV: converter({ target: text }, ({ target }) => fnv1a(Buffer.from(target))),
  MD5: hash('md5'),
  SHA1: hash('sha1'),
  SHA256: hash('sha256'),
  SHA512: hash('sha512'),
};

/** Go changes each character by itself, and into one: "ß" stays, and a last "Σ" is no special case. */
function toLowerCase(target: string): string {
  return target.replaceAll('İ', 'i').replaceAll('Σ', 'σ').toLowerCase();
}

function toUpperCase(target: string): string {
  return target.replace(/[a-z]+|\P{ASCII}/gu, (lower) => {
    const upper = lower.toUpperCase();
    return upper.length === lower.length ? upper : lower;
  });
}

function trim(target: string, cut: string): string {
  const [characters, unwanted] = [Array.from(target), new Set(cut)];
  const isKept = (character: string): boolean => !unwanted.has(character);
  return characters.slice(characters.findIndex(isKept), characters.findLastIndex(isKept) + 1).join('');
}

function substring(bytes: Buffer, start: number, length: number, keepsCharactersWhole: boolean): Result {
  if (start < 0 || length <= 0 || start + length > bytes.length) return new Failure('reaches outside its target');
  let [from, to] = [start, start + length];
  const isInCharacter = (at: number): boolean => keepsCharactersWhole && ((bytes[at] ?? 0) & 0xc0) === 0x80;
  while (isInCharacter(from)) from++;
  while (isInCharacter(to)) to--;
  return bytes.toString('utf8', from, to);
}

function familyOf(address: string): 'ipv4' | 'ipv6' | undefined {
  const version = address.includes('%') ? 0 : isIP(address);
  return version === 0 ? undefined : version === 4 ? 'ipv4' : 'ipv6';
}

function toNetworks(ranges: Value[]): Matcher | Failure {
  const networks = { ipv4: new BlockList(), ipv6: new BlockList() };
  for (const range of ranges) {
    const [, address = '', bits] = (typeof range === 'string' && /^([^/]+)\/(\d+)$/.exec(range)) || [];
    const family = familyOf(address);
    if (!family || Number(bits) > (family === 'ipv4' ? 32 : 128))
      return new Failure('must be ranges such as "10.0.0.0/8"');
    networks[family].addSubnet(address, Number(bits), family);
  }
  return (address) => {
    const family = familyOf(address);
    // An IPv4 address is in no range of IPv6, even when it is written as ::ffff:10.0.0.1.
    return (
      family !== undefined && networks[ALL_OF_IPV4.check(address, family) ? 'ipv4' : 'ipv6'].check(address, family)
    );
  };
}

function fnv1a(bytes: Buffer): bigint {
  return bytes.reduce((hash, byte) => toInt64((hash ^ BigInt(byte)) * 0x100000001b3n), toInt64(0xcbf29ce484222325n));
}

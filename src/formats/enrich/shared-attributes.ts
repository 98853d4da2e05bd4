// The attributes that describe a whole segment, and that senders put only on its root.
import { OutlinedObject } from '../json/outlined.js';
import { objectOrEmpty } from '../json/values.js';
import type { NewAttribute, Scalar } from '../sentry/attribute-edits.js';
import type { SpanView } from '../span-view.js';

const SEGMENT_NAME = 'sentry.segment.name';

/** Sentry's conventions have renamed most of these to the same without `sentry.`, and senders use both. */
const WITH_OR_WITHOUT_PREFIX = [
  ...['id', 'email'].map((key) => `user.${key}`),
  ...['city', 'country_code', 'region', 'subdivision', 'subregion'].map((key) => `user.geo.${key}`),
  'browser.name',
  'device.class',
  'os.name',
];
const WITH_PREFIX = (
  'release dist environment platform sdk.name sdk.version mobile profiler_id thread.id thread.name ' +
  'transaction transaction.method transaction.op trace.status user user.ip user.username'
).split(' ');
const SHARED_KEYS = [
  ...[...WITH_PREFIX, ...WITH_OR_WITHOUT_PREFIX].map((key) => `sentry.${key}`),
  ...WITH_OR_WITHOUT_PREFIX,
  'user.ip_address',
  'user.name',
];

/** A transaction has its user in a field, under these names. */
const USER_FIELDS = new Map([
  ['user.id', 'id'],
  ['user.email', 'email'],
  ['user.ip_address', 'ip_address'],
  ['user.name', 'username'],
]);

/** Each value is copied to every span, so a long one would multiply the size of the segment. */
const MAX_SHARED_LENGTH = 1024;

export function sharedAttributesOf(root: SpanView, payload: Buffer): NewAttribute[] {
  const own = root.attributes();
  const user = objectOrEmpty(root.format === 'sentry' && OutlinedObject.of(payload)?.get('user'));
  const userValue = (key: string): unknown => (USER_FIELDS.has(key) ? user[USER_FIELDS.get(key)!] : undefined);
  const name = [own[SEGMENT_NAME], root.name, own['sentry.transaction']].find((name) => name && isText(name));
  const values = SHARED_KEYS.map((key) => [key, own[key] ?? userValue(key)] as const);
  return [[SEGMENT_NAME, name] as const, ...values].flatMap(([key, value]): NewAttribute[] => {
    const scalar = toScalar(value);
    return scalar === undefined ? [] : [[key, scalar]];
  });
}

function isText(value: unknown): value is string {
  return typeof value === 'string';
}

function toScalar(value: unknown): Scalar | undefined {
  if (isText(value)) return value.length > MAX_SHARED_LENGTH ? undefined : value;
  if (typeof value === 'boolean') return value;
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value ? value : undefined;
  if (typeof value !== 'number' || !Number.isFinite(value)) return undefined;
  return Number.isSafeInteger(value) ? BigInt(value) : value;
}

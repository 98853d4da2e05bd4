import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { quote } from '../../errors.js';
import { Refusal } from './refusal.js';

export interface Credentials {
  dsnKeys: ReadonlyMap<string, readonly string[]>;
  bearerToken: string | undefined;
  metricsToken: string | undefined;
}

/** One kind of credential closes every route but the probes, so that no route is left open by oversight. */
export function requiresCredentials({ dsnKeys, bearerToken }: Credentials): boolean {
  return dsnKeys.size > 0 || bearerToken !== undefined;
}

export function checkBearerToken(headers: IncomingHttpHeaders, credentials: Credentials): void {
  if (!requiresCredentials(credentials) || hasToken(headers, credentials.bearerToken)) return;
  throw unauthorized(
    credentials.bearerToken === undefined
      ? 'This route needs a bearer token, and the receiver was given only DSN keys.'
      : 'The bearer token is missing or wrong. Send it as "Authorization: Bearer <token>".',
  );
}

export function checkScrapeToken(headers: IncomingHttpHeaders, credentials: Credentials): void {
  const { metricsToken, bearerToken } = credentials;
  if (metricsToken === undefined) return checkBearerToken(headers, credentials);
  if (hasToken(headers, metricsToken) || hasToken(headers, bearerToken)) return;
  throw unauthorized('The metrics token is missing or wrong. Send it as "Authorization: Bearer <token>".');
}

/** Whether a request can pass only by a DSN key. Refuses one that has no way to pass. */
export function needsDsnKey(headers: IncomingHttpHeaders, credentials: Credentials): boolean {
  if (credentials.dsnKeys.size > 0) return !hasToken(headers, credentials.bearerToken);
  checkBearerToken(headers, credentials);
  return false;
}

export function checkDsnKey(key: string | undefined, projectId: string, { dsnKeys }: Credentials): void {
  if (key === undefined) throw unauthorized('The DSN key is missing. Send it as sentry_key or in X-Sentry-Auth.');
  if (!dsnKeys.get(projectId)?.some((known) => isSameSecret(key, known))) {
    throw new Refusal(403, `The DSN key is not a key of project ${quote(projectId)}.`);
  }
}

function hasToken(headers: IncomingHttpHeaders, token: string | undefined): boolean {
  const given = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
  return given !== undefined && token !== undefined && isSameSecret(given, token);
}

// Digests have one length, so the time that the comparison takes tells nothing about the secret.
function isSameSecret(given: string, known: string): boolean {
  return timingSafeEqual(createHash('sha256').update(given).digest(), createHash('sha256').update(known).digest());
}

function unauthorized(message: string): Refusal {
  return new Refusal(401, message, { 'www-authenticate': 'Bearer' });
}

// How the URL and the headers of a Sentry SDK's request tell its DSN, `http://<key>@<host>/<any path>/<project>`.
import { checkDsnKey, type Credentials, needsDsnKey } from './credentials.js';
import { Refusal } from './refusal.js';
import type { HttpCall } from './route.js';

/** Matches the paths that an SDK makes from a DSN for one of Sentry's endpoints, and captures the project. */
export function dsnPath(endpoint: string): RegExp {
  return new RegExp(`/api/([^/]+)/${endpoint}/?$`);
}

/** The project in a path that `dsnPath` matched. The request needs a key of that project, or the bearer token. */
export function authorizedProject(call: HttpCall, pattern: RegExp, credentials: Credentials): string {
  const { request, path, query } = call;
  const projectId = decodeProject(pattern.exec(path)?.[1] ?? '');
  if (needsDsnKey(request.headers, credentials)) {
    const header = String(request.headers['x-sentry-auth'] ?? request.headers.authorization ?? '');
    checkDsnKey(query.get('sentry_key') ?? /\bsentry_key="?([^\s,"]+)/.exec(header)?.[1], projectId, credentials);
  }
  return projectId;
}

function decodeProject(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Refusal(400, 'The project in the path is not valid percent-encoded UTF-8.');
  }
}

export interface Dsn {
  projectId: string;
  publicKey: string;
}

/** Reads `scheme://key@host/project`. A Sentry behind a proxy has a path before the project. */
export function parseDsn(dsn: unknown): Dsn | undefined {
  if (typeof dsn !== 'string' || !URL.canParse(dsn)) return undefined;
  const { pathname, username } = new URL(dsn);
  const projectId = pathname.split('/').findLast((name) => name !== '');
  return projectId === undefined ? undefined : { projectId, publicKey: username };
}

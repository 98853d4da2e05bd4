// Which service a span of a Sentry SDK belongs to. An SDK names none, unless its program sets `service.name`.
import { InvalidOptionError } from '../../errors.js';
import { isProjectId } from '../ids.js';
import { isObject } from '../json/values.js';
import { RESOURCE_PREFIX } from '../otlp/inherited.js';
import { type Attributes, bareValue, fillAttribute } from './attributes.js';

export const SERVICE_NAME = 'service.name';
export const RESOURCE_SERVICE_NAME = RESOURCE_PREFIX + SERVICE_NAME;

/** The name of the service behind each project, by the project's id. */
export type ProjectNames = Readonly<Record<string, string>>;

export function checkProjectNames(names: ProjectNames | undefined): void {
  if (names === undefined || (isObject(names) && Object.values(names).every(isName))) return;
  throw new InvalidOptionError('projectNames', 'must be an object that maps the id of each project to a name');
}

export function projectNameIn(names: ProjectNames | undefined, projectId: string | number): string | undefined {
  return names && Object.hasOwn(names, projectId) ? names[projectId] : undefined;
}

/** The service that the program gave a span. */
export function serviceIn(attributes: Attributes): string | undefined {
  return [attributes[RESOURCE_SERVICE_NAME], attributes[SERVICE_NAME]].map(bareValue).find(isProjectId)?.toString();
}

/** Writes nothing where the span would be taken for one of this service anyway. */
export function putInService(attributes: Attributes, service: string, projectId: string): void {
  if (service !== (serviceIn(attributes) ?? projectId)) fillAttribute(attributes, RESOURCE_SERVICE_NAME, service);
}

function isName(value: unknown): value is string {
  return typeof value === 'string' && value !== '';
}

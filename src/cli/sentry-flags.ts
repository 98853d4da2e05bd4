// The flags that say how Sentry's spans are completed.
import { InvalidArgumentError, Option } from 'commander';
import type { ProjectNames } from '../formats/sentry/service.js';

export interface EnrichFlags {
  enrich?: boolean;
}

export interface ProjectNameFlags {
  projectName?: ProjectNames;
}

export function enrichOption(): Option {
  return new Option('--enrich', "give each span its exclusive time, and its root's name and shared attributes");
}

export function projectNameOption(): Option {
  return new Option(
    '--project-name <project=name>',
    'the service behind a Sentry project; repeat it, or separate with commas',
  )
    .env('SPANS_BUFFER_PROJECT_NAMES')
    .argParser(appendNames);
}

function appendNames(text: string, earlier: ProjectNames = {}): ProjectNames {
  const pairs = text.split(',').map((pair): [string, string] => {
    // A colon too, as in --dsn-key.
    const [, projectId, name] = /^([^=:]+?)\s*[=:]\s*(.+)$/.exec(pair.trim()) ?? [];
    if (!projectId || !name) throw new InvalidArgumentError('It must be a project and its name, as in 42=checkout.');
    return [projectId, name];
  });
  return { ...earlier, ...Object.fromEntries(pairs) };
}

// The files that `replay` reads, and the flags that say how.
import type { Command } from 'commander';
import { InvalidInputError, messageOf } from '../errors.js';
import {
  DEFAULT_MAX_RECORD_BYTES,
  readSpanFile,
  type SpanFileOptions,
  type SpanFileRecord,
} from '../files/read-span-file.js';
import { parsePositiveInteger } from './buffer-flags.js';
import { type ProjectNameFlags, projectNameOption } from './sentry-flags.js';
import { warn } from './views/text.js';

export type InputFlags = Omit<SpanFileOptions, 'name' | 'onWarning' | 'projectNames'> & ProjectNameFlags;

const NOTHING = { spans: [], isRepeat: false, droppedFields: 0, other: undefined };

export function addInputFlags(command: Command): Command {
  return command
    .option('--project-id <id>', 'the project of envelopes and OTLP spans (default: from the DSN or service.name)')
    .addOption(projectNameOption())
    .option('--max-record-bytes <n>', 'a larger record is rejected', parsePositiveInteger, DEFAULT_MAX_RECORD_BYTES);
}

export function checkPaths(paths: string[]): void {
  if (paths.length > 0 || !process.stdin.isTTY) return;
  throw new InvalidInputError('Name a file of spans, or pipe one in: spans-buffer replay spans.jsonl');
}

/** `-`, or no path at all, is standard input. A file that cannot be read is a problem, and the next is still read. */
export async function* readFiles(paths: string[], flags: InputFlags): AsyncGenerator<SpanFileRecord> {
  const options = { ...flags, projectNames: flags.projectName, onWarning: warn };
  for (const path of paths.length > 0 ? paths : ['-']) {
    const [source, name] = path === '-' ? [process.stdin, '<stdin>'] : [path, path];
    try {
      for await (const record of readSpanFile(source, { ...options, name })) {
        yield record.problems.length === 0 ? record : { ...record, problems: record.problems.map(withFlagName) };
      }
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      yield { ...NOTHING, place: name, problems: [messageOf(error)] };
    }
  }
}

function withFlagName(problem: string): string {
  return problem.replace('; raise maxRecordBytes ', '; raise --max-record-bytes ');
}

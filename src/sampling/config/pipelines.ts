// What the Collector's configuration around a sampler means here, where nothing but the sampler runs.
import { quote } from '../../errors.js';
import { isMap, type Notice, type Path, spellPath } from './fields.js';

/** The settings of a sampler, where a file has them. */
export interface Block {
  settings: unknown;
  path: Path;
  /** `name:line:column` of a setting. */
  placeOf: (path: Path) => string;
  /** The configuration that has the sampler among its `processors`. Empty for bare settings. */
  collector: Record<string, unknown>;
  /** The file has more than the sampler. */
  isAmongOthers: boolean;
}

export const SAMPLER_NAME = /^tail_?sampling(\/|$)/;

/** `unknown` if the file leaves its pipelines open, as Helm's values do that a chart completes. */
export function useOf(block: Block): 'used' | 'unused' | 'unknown' {
  const pipelines = tracePipelinesOf(block);
  if (pipelines.some((pipeline) => processorsOf(pipeline).includes(nameOf(block)))) return 'used';
  return pipelines.length > 0 && pipelines.every(isWhole) ? 'unused' : 'unknown';
}

export function noticesOfPipelines(block: Block): Notice[] {
  if (!block.isAmongOthers) return [];
  const [use, name] = [useOf(block), quote(nameOf(block))];
  const texts = [`Only ${spellPath(block.path)} is read. The file's other components do not run.`];

  // A processor in any pipeline of traces may come before the sampler, by way of a connector.
  const listed = tracePipelinesOf(block).flatMap(processorsOf);
  const defined = use === 'unknown' ? Object.keys(mapOr(block.collector.processors)) : [];
  const others = [...new Set([...listed, ...defined])].filter((other) => other !== nameOf(block));
  if (others.length > 0) {
    texts.push(
      `These processors do not run here: ${others.map(quote).join(', ')}. Spans are judged and forwarded as they ` +
        'came, with any secret that one of them would remove.',
    );
  }
  if (use === 'unused') {
    texts.push(
      `${name} is in no pipeline, so every trace is kept, as in a Collector. Add it to one to apply its policies.`,
    );
  } else if (use === 'unknown') {
    texts.push(`${name} is in no pipeline that this file spells out. Its policies apply here.`);
  }
  return texts.map((text) => [block.path, text]);
}

function nameOf({ path }: Block): string {
  return String(path.at(-1));
}

function tracePipelinesOf({ collector }: Block): Record<string, unknown>[] {
  return Object.entries(mapOr(mapOr(collector.service).pipelines)).flatMap(([name, pipeline]) =>
    /^traces(\/|$)/.test(name) && isMap(pipeline) ? [pipeline] : [],
  );
}

function processorsOf({ processors }: Record<string, unknown>): string[] {
  const names: unknown[] = typeof processors === 'string' ? processors.split(',') : [processors].flat();
  return names.filter((name) => typeof name === 'string');
}

/** Nothing is left to a variable, a template or a chart's defaults. */
function isWhole(pipeline: Record<string, unknown>): boolean {
  const isOpen = processorsOf(pipeline).some((name) => name.includes('{'));
  return !isOpen && 'receivers' in pipeline && 'exporters' in pipeline;
}

function mapOr(value: unknown): Record<string, unknown> {
  return isMap(value) ? value : {};
}
